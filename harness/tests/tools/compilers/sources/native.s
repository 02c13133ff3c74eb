// The load configuration of the ARM64 view of an ARM64X image. The linker fills it in.
    .section .rdata,"dr"
    .p2align 3
    .globl _load_config_used
_load_config_used:
    .word 0x140
    .fill 0x13c, 1, 0
