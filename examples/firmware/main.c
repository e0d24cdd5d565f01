/* Classifies a handwritten digit on a Cortex-M4, with no operating system and no C library. */

#include "board.h"
#include "mnist.h"

enum { SIDE = 28, PIXELS = SIDE * SIDE, DIGITS = 10 };

/* In place of a camera: a PGM picture in flash, which ends with its pixels. */
__asm__(".pushsection .rodata\n.incbin \"" PICTURE "\"\npicture_end:\n.popsection");
extern const unsigned char picture_end[];

static float image[PIXELS], scores[DIGITS];

static void draw(const unsigned char *pixels) {
    for (int row = 0; row < SIDE; row += 2) {
        for (int column = 0; column < SIDE; column++)
            print(pixels[row * SIDE + column] > 127 ? "#" : " ");
        print("\n");
    }
}

int main(void) {
    const unsigned char *pixels = (const unsigned char *)((size_t)picture_end - PIXELS);
    for (int i = 0; i < PIXELS; i++) image[i] = pixels[i];
    draw(pixels);

    int status = mnist_infer(image, scores);
    if (status != MNIST_OK) return status;

    int best = 0;
    for (int digit = 1; digit < DIGITS; digit++)
        if (scores[digit] > scores[best]) best = digit;
    print("digit ");
    print_number(best);
    print(" (");
    print_number((int)(100 * scores[best]));
    print("%)\n");
    return 0;
}
