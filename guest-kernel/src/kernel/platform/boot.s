# From the PVH entry point, or a start-up IPI, to Rust in 64-bit mode on a stack of the CPU's own.

    .pushsection .note.pvh, "a", @note
    .balign 4
    .long 4, 8, 18                      # name size, value size, XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad pvh_start
    .popsection

    .pushsection .text.boot, "ax"

# The other CPUs start in real mode, in a copy of this code below 1 MiB.
    .code16
    .globl trampoline, trampoline_end
trampoline:
    lgdtl %cs:(gdt_pointer - trampoline)
    mov $1, %eax                        # CR0: protected mode, caches on
    mov %eax, %cr0
    ljmpl $0x18, $enter_long_mode
gdt_pointer:
    .word 4 * 8 - 1
    .long gdt
trampoline_end:

# The first CPU starts here, in protected mode, with the start-up information at EBX.
    .code32
    .globl pvh_start
pvh_start:
    lgdt gdt_pointer
enter_long_mode:
    mov $0x10, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov $0x620, %eax                    # CR4: PAE, and SSE, which the compiler uses freely
    mov %eax, %cr4
    mov $page_map, %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx               # EFER: long mode
    rdmsr
    or $0x100, %eax
    wrmsr
    mov $0x80000003, %eax               # CR0: paging, FPU present, protected mode
    mov %eax, %cr0
    ljmp $0x08, $1f

    .code64
1:  mov $1, %edi                        # CPUs are numbered in order of arrival
    lock xadd %edi, cpus_arrived
    cmp ${max_cpus}, %edi
    jae 2f
    lea 1(%rdi), %eax
    imul ${stack_bytes}, %eax
    lea boot_stacks(%rax), %rsp
    mov %ebx, %esi
    cld
    call {start}
2:  hlt
    jmp 2b
    .popsection

    .pushsection .data.boot, "aw"
# The first 4 GiB are mapped to themselves, in 2 MiB pages.
    .balign 4096
page_map:
    .quad directory_pointers + 3
    .balign 4096
directory_pointers:
    .quad directories + 3, directories + 0x1003, directories + 0x2003, directories + 0x3003
    .balign 4096
directories:
    .set page, 0
    .rept 2048
    .quad page << 21 | 0x83
    .set page, page + 1
    .endr
gdt:
    .quad 0
    .quad 0x00af9b000000ffff            # 0x08: 64-bit code
    .quad 0x00cf93000000ffff            # 0x10: data
    .quad 0x00cf9b000000ffff            # 0x18: 32-bit code
cpus_arrived:
    .long 0
    .popsection

    .pushsection .bss.boot, "aw", @nobits
    .balign 4096
boot_stacks:
    .skip {max_cpus} * {stack_bytes}
    .popsection
