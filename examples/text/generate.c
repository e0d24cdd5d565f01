/* Continues a prompt of token ids with the likeliest ones. */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "lm.h"

enum { WORDS = LM_OUTPUT_0_SIZE / LM_SIZE_LENGTH_MAX };

static _Alignas(LM_WORKSPACE_ALIGN) char workspace[LM_WORKSPACE_BYTES];
static _Alignas(LM_STATE_ALIGN) char cache[LM_STATE_BYTES];
static float logits[LM_SIZE_LENGTH_MAX][WORDS];

/* Adds the tokens to the cache, and gives the one that is likeliest to follow. */
static int64_t next(const int64_t *tokens, int32_t length) {
    const void *inputs[] = {tokens};
    void *outputs[] = {logits};
    int32_t sizes[LM_SIZE_COUNT] = {[LM_SIZE_LENGTH] = length};
    int status = lm_call(inputs, outputs, workspace, cache, sizes);
    if (status != 0) {
        fputs(status == LM_ERROR_SIZE ? "the cache is full\n" : "no such token\n", stderr);
        exit(1);
    }
    const float *last = logits[length - 1];
    int64_t best = 0;
    for (int64_t word = 1; word < WORDS; word++)
        if (last[word] > last[best]) best = word;
    return best;
}

int main(int argc, char **argv) {
    if (argc < 3) {
        fputs("usage: generate COUNT TOKEN ...\n", stderr);
        return 1;
    }
    lm_reset(cache);

    /* The prompt goes in by pieces, each as long as one call takes. */
    int64_t piece[LM_SIZE_LENGTH_MAX], token = 0;
    for (int at = 2; at < argc;) {
        int32_t length = 0;
        while (at < argc && length < LM_SIZE_LENGTH_MAX) piece[length++] = atoll(argv[at++]);
        token = next(piece, length);
    }

    for (int left = atoi(argv[1]); left > 0; left--) {
        printf("%" PRId64 "\n", token);
        fflush(stdout);
        if (left > 1) token = next(&token, 1);
    }
    return 0;
}
