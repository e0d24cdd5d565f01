/* Feeds a streaming model one frame of sound at a time. The model keeps its own state. */

#include "board.h"
#include "tone.h"

enum { RATE = 8000, FRAME = TONE_INPUT_0_SIZE };

/* In place of a microphone: a second of noise, with a triangle wave of each pitch for a fifth. */
static float sample(int at) {
    static const int pitches[] = {0, 700, 1100, 1000, 0};
    static uint32_t seed;
    seed = seed * 1664525 + 1013904223;
    float noise = (float)(seed >> 16) / 65536 - 0.5f;
    int pitch = pitches[at * 5 / RATE];
    float ramp = (float)(at * pitch % RATE) * 4 / RATE;
    return noise / 2 + (pitch ? (ramp < 2 ? ramp - 1 : 3 - ramp) : 0);
}

int main(void) {
    static float frame[FRAME];
    int was_on = 0;
    for (int at = 0; at < RATE;) {
        for (int i = 0; i < FRAME; i++) frame[i] = sample(at++);

        float score;
        int status = tone_infer(frame, &score);
        if (status != TONE_OK) return status;

        int is_on = score > 0.5f;
        if (is_on != was_on) {
            print(is_on ? "tone on at " : "tone off at ");
            print_number(at * 1000 / RATE);
            print(" ms\n");
        }
        was_on = is_on;
    }
    return 0;
}
