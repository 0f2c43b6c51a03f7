// Cooperative threads, each on its own stack.
#include <stddef.h>

// The odd cache line keeps the tops of all the stacks from competing for one cache set.
constexpr size_t STACK_BYTES = 32 * 1024 + 64;

alignas(64) static char stacks[1024][STACK_BYTES];

#if defined(__x86_64__) && !defined(PORTABLE_FIBRES)

// swapcontext makes a system call at each switch, which would be most of the emulator's time.
struct Fibre { void *stack, *resume, *frame; };

static inline void start_fibre(Fibre& fibre, int index, void (*entry)()) {
    void** top = (void**)(stacks[index] + STACK_BYTES) - 1;
    *top = nullptr;  // where a call would have left its return address
    fibre = {top, (void*)entry, nullptr};
}

static inline void switch_fibre(Fibre& from, Fibre& to) {
    Fibre *save = &from, *load = &to;
    asm volatile(
        "leaq 1f(%%rip), %%rax\n movq %%rsp, (%0)\n movq %%rax, 8(%0)\n movq %%rbp, 16(%0)\n"
        "movq (%1), %%rsp\n movq 16(%1), %%rbp\n jmpq *8(%1)\n 1:"
        : "+D"(save), "+S"(load)
        :
        : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0", "xmm1", "xmm2",
          "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15",
          "memory", "cc");
}

#else

#include <ucontext.h>

struct Fibre { ucontext_t context; };

static inline void start_fibre(Fibre& fibre, int index, void (*entry)()) {
    getcontext(&fibre.context);
    fibre.context.uc_stack.ss_sp = stacks[index];
    fibre.context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&fibre.context, entry, 0);
}

static inline void switch_fibre(Fibre& from, Fibre& to) { swapcontext(&from.context, &to.context); }

#endif
