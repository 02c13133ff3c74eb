// A routine with no entry, named only by adrp and add, keeps its return address in x15 across a call.
    .text
    .globl init
init:
    adrp x0, routine
    add x0, x0, :lo12:routine
    ret
routine:
    mov x15, x30
    .rept 32
    add x0, x0, x1
    .endr
    bl helper
    ret x15
helper:
    ret
