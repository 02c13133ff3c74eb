; A routine with a frame and no unwind data, which calls back into C.
        section .text
        global  with_frame
with_frame:
        push    rbx
        push    rsi
        sub     rsp, 56
        movaps  [rsp+32], xmm6
        xor     ebx, ebx
        xor     esi, esi
        xorps   xmm6, xmm6
        call    rcx
        movaps  xmm6, [rsp+32]
        add     rsp, 56
        pop     rsi
        pop     rbx
        ret
