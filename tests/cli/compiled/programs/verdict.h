/* Built as a program, prints `workout()`. Built as a target, aborts with it. */
#ifdef __CRASHBED__
#include <crashbed.h>
void *crashbed_create(int processes) {
    fprintf(stderr, "<%lu>", workout());
    abort();
}
void crashbed_run(void *s, int p) {}
#else
int main(void) { printf("<%lu>", workout()); }
#endif
