/* Makes a workout of `drawn.c`, a program that csmith has written. */
#include <stdio.h>
#include <stdlib.h>

#define main drawn_main
#define printf(...)
#include "drawn.c"
#undef printf
#undef main

static unsigned long workout(void) {
    drawn_main();
    return 1ul << 32 | crc32_context;
}

#include "verdict.h"

#ifdef BLOCKS_MAX
/* Ends the program, with no output, once it has run so many blocks. */
__attribute__((no_sanitize_coverage)) void __sanitizer_cov_trace_pc(void) {
    static long blocks;
    if (++blocks > BLOCKS_MAX)
        exit(0);
}
#endif
