#ifndef BOARD_H
#define BOARD_H

/* Writes to the console of the debugger, or of QEMU. */
void print(const char *text);
void print_number(int number);

/* Runs after reset. Its result is QEMU's exit status. */
int main(void);

#endif
