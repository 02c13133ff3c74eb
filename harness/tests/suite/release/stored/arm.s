@ The prolog's code names r5, and the instruction pushes r4.
        .syntax unified
        .thumb
        .globl other_register
        .thumb_func
        .seh_proc other_register
other_register:
        push {r4, lr}
        .seh_save_regs {r5, lr}
        .seh_endprologue
        movs r4, #0
        .seh_startepilogue
        pop {r4, pc}
        .seh_save_regs {r4, pc}
        .seh_endepilogue
        .seh_endproc
