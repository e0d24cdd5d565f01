/* Start-up code for a Cortex-M, and a console by semihosting. */

#include "board.h"

#include <stdint.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88)

enum { SYS_OPEN = 0x01, SYS_WRITE = 0x05, SYS_EXIT_EXTENDED = 0x20 };
enum { TO_WRITE = 4, APPLICATION_EXIT = 0x20026 };

/* From firmware.ld. */
extern uint32_t stack_top[], data_source[], data_start[], data_end[], bss_start[], bss_end[];

static uint32_t console;

static uint32_t ask_host(uint32_t operation, uintptr_t first, uintptr_t second, uintptr_t third) {
    uintptr_t arguments[] = {first, second, third};
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

void print(const char *text) {
    for (; *text; text++) ask_host(SYS_WRITE, console, (uintptr_t)text, 1);
}

void print_number(int number) {
    if (number > 9) print_number(number / 10);
    print((char[]){(char)('0' + number % 10), 0});
}

void reset(void) {
#ifdef __ARM_FP
    CPACR |= 0xFu << 20; /* The FPU starts switched off. */
    __asm__ volatile("dsb; isb" ::: "memory");
#endif
    const uint32_t *source = data_source;
    for (uint32_t *word = data_start; word < data_end; word++) *word = *source++;
    for (uint32_t *word = bss_start; word < bss_end; word++) *word = 0;
    console = ask_host(SYS_OPEN, (uintptr_t)":tt", TO_WRITE, 3);
    ask_host(SYS_EXIT_EXTENDED, APPLICATION_EXIT, (uintptr_t)main(), 0);
}

static void fault(void) {
    print("fault\n");
    ask_host(SYS_EXIT_EXTENDED, APPLICATION_EXIT, 1, 0);
}

__attribute__((used, section(".vectors"))) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
