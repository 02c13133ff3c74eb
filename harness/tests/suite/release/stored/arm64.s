// The prolog's code gives half the size that the instruction allocates.
        .globl short_frame
        .seh_proc short_frame
short_frame:
        sub sp, sp, #32
        .seh_stackalloc 16
        .seh_endprologue
        mov x0, #0
        .seh_startepilogue
        add sp, sp, #32
        .seh_stackalloc 32
        .seh_endepilogue
        ret
        .seh_endproc
