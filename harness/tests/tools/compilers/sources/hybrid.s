// The load configuration of an ARM64EC image, which a C runtime would supply. The linker defines
// the symbols that the metadata points to.
    .section .rdata,"dr"
    .p2align 3
    .globl _load_config_used
_load_config_used:
    .word 0x140
    .fill 0xc4, 1, 0
    .xword __chpe_metadata
    .fill 0x70, 1, 0

    .globl __chpe_metadata
__chpe_metadata:
    .word 2
    .rva __hybrid_code_map
    .word __hybrid_code_map_count
    .rva __x64_code_ranges_to_entry_points
    .rva __arm64x_redirection_metadata
    .word 0
    .rva __os_arm64x_dispatch_ret
    .fill 0x14, 1, 0
    .word __x64_code_ranges_to_entry_points_count
    .word __arm64x_redirection_metadata_count
    .fill 8, 1, 0
    .rva __arm64x_extra_rfe_table
    .word __arm64x_extra_rfe_table_size
    .fill 0x18, 1, 0

    .data
    .p2align 3
    // Weak, since a test that runs the code brings its own.
    .weak __os_arm64x_dispatch_ret
__os_arm64x_dispatch_ret:
    .xword 0
