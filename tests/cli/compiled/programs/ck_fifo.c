#include <ck_fifo.h>
#include <crashbed.h>
#include <stdlib.h>

void *crashbed_create(int processes) {
    ck_fifo_mpmc_t *fifo = malloc(sizeof *fifo);
    ck_fifo_mpmc_init(fifo, malloc(sizeof(ck_fifo_mpmc_entry_t)));
    return fifo;
}

void crashbed_enqueue(void *s, int p, uint64_t v) {
    ck_fifo_mpmc_enqueue(s, malloc(sizeof(ck_fifo_mpmc_entry_t)), (void *)v);
}

bool crashbed_dequeue(void *s, int p, uint64_t *v) {
    ck_fifo_mpmc_entry_t *garbage;
    return ck_fifo_mpmc_dequeue(s, v, &garbage);
}
