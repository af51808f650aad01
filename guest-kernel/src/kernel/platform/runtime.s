# What the prebuilt `core` and `alloc` expect of a C library and an unwinder. The loops move eight
# bytes at a time: under emulation they are several times faster than the `rep` instructions.

    .pushsection .text.runtime, "ax"
    .globl memcpy, memmove, memset, memcmp, bcmp, strlen, _Unwind_Resume, rust_eh_personality

memmove:
    mov rax, rdi
    sub rax, rsi
    cmp rax, rdx
    jae memcpy                          # forwards is safe unless the target starts in the source
    mov rax, rdi
2:  sub rdx, 1
    jb 3f
    mov cl, [rsi + rdx]
    mov [rdi + rdx], cl
    jmp 2b
3:  ret

memcpy:
    mov rax, rdi
    jmp 3f
2:  .irp offset, 0, 8, 16, 24, 32, 40, 48, 56
    mov rcx, [rsi + \offset]
    mov [rdi + \offset], rcx
    .endr
    add rsi, 64
    add rdi, 64
3:  sub rdx, 64
    jae 2b
    add rdx, 64
    jmp 5f
4:  mov rcx, [rsi]
    mov [rdi], rcx
    add rsi, 8
    add rdi, 8
5:  sub rdx, 8
    jae 4b
    add rdx, 8
    jz 7f
6:  mov cl, [rsi]
    mov [rdi], cl
    inc rsi
    inc rdi
    dec rdx
    jnz 6b
7:  ret

memset:
    movzx esi, sil
    mov rax, 0x0101010101010101
    imul rsi, rax
    mov rax, rdi
    jmp 3f
2:  .irp offset, 0, 8, 16, 24
    mov [rdi + rdx + \offset], rsi
    .endr
3:  sub rdx, 32
    jae 2b
    add rdx, 32
    jz 5f
4:  mov [rdi + rdx - 1], sil
    dec rdx
    jnz 4b
5:  ret

bcmp:
memcmp:
    xor ecx, ecx
2:  lea r8, [rcx + 8]
    cmp r8, rdx
    ja 3f
    mov rax, [rdi + rcx]
    cmp rax, [rsi + rcx]
    jne 3f
    mov rcx, r8
    jmp 2b
3:  xor eax, eax
4:  cmp rcx, rdx
    je 5f
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jz 4b
5:  ret

strlen:
    mov rax, -1
2:  inc rax
    cmp byte ptr [rdi + rax], 0
    jne 2b
    ret

# Panics abort, so nothing unwinds.
_Unwind_Resume:
rust_eh_personality:
    ud2
    .popsection
