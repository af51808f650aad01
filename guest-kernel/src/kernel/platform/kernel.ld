/* The kernel runs where it is loaded, at 2 MiB. QEMU finds the entry point in the PVH note. */
ENTRY(pvh_start)

PHDRS {
    image PT_LOAD FLAGS(7);
    note PT_NOTE;
}

SECTIONS {
    . = 2M;
    .note : { KEEP(*(.note.pvh)) } :image :note
    .text : { *(.text .text.*) } :image
    .rodata : { *(.rodata .rodata.*) }
    /* Under emulation, a store to a page that also holds code is slow. */
    .data : ALIGN(4K) { *(.data .data.*) }
    .got : { *(.got .got.*) }
    .bss : { *(.bss .bss.*) }
    kernel_end = ALIGN(4K);

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table* .note.*) }
}
