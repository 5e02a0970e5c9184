/* Pieces of work of different kinds. -DKERNEL=name chooses one, and -DNATIVE makes a program that
 * runs it as many times as its argument says. All but `tree` touch only their own stack. */
#include <stdint.h>
#include <stdlib.h>

#define KERNEL_OF(name) __attribute__((noinline)) uint64_t name(uint64_t seed)

static inline uint64_t next(uint64_t *state) {
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return *state >> 33;
}

KERNEL_OF(hash) {
    for (int round = 0; round < 100000; round++) {
        seed ^= seed >> 31;
        seed = seed * 0x9e3779b97f4a7c15 + round;
        seed = seed << 7 | seed >> 57;
    }
    return seed;
}

static void quicksort(int *keys, int count) {
    while (count > 1) {
        int pivot = keys[count / 2], low = 0, high = count - 1;
        while (low <= high) {
            while (keys[low] < pivot)
                low++;
            while (keys[high] > pivot)
                high--;
            if (low <= high) {
                int key = keys[low];
                keys[low++] = keys[high];
                keys[high--] = key;
            }
        }
        quicksort(keys, high + 1);
        keys += low;
        count -= low;
    }
}

KERNEL_OF(sort) {
    int keys[8192];
    for (int nth = 0; nth < 8192; nth++)
        keys[nth] = next(&seed);
    quicksort(keys, 8192);
    return keys[100];
}

KERNEL_OF(sieve) {
    char is_composite[65536];
    uint64_t primes = 0;
    for (int nth = 0; nth < 65536; nth++)
        is_composite[nth] = nth == (int)(seed & 1);
    for (int nth = 2; nth < 65536; nth++) {
        if (is_composite[nth])
            continue;
        primes++;
        for (int multiple = 2 * nth; multiple < 65536; multiple += nth)
            is_composite[multiple] = 1;
    }
    return primes;
}

KERNEL_OF(checksum) {
    uint32_t table[256], sum = ~0u;
    for (uint32_t byte = 0; byte < 256; byte++) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; bit++)
            table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? 0xedb88320 : 0);
    }
    for (int nth = 0; nth < 100000; nth++)
        sum = table[(sum ^ next(&seed)) & 255] ^ sum >> 8;
    return sum;
}

KERNEL_OF(matrix) {
    enum { SIDE = 48 };
    double left[SIDE][SIDE], right[SIDE][SIDE], trace = 0;
    for (int row = 0; row < SIDE; row++)
        for (int column = 0; column < SIDE; column++)
            left[row][column] = right[column][row] = (int)next(&seed) / 1e9;
    for (int row = 0; row < SIDE; row++)
        for (int column = 0; column < SIDE; column++)
            for (int nth = 0; nth < SIDE; nth++)
                trace += left[row][nth] * right[nth][column];
    return trace;
}

static __attribute__((noinline)) uint64_t fibonacci(int nth) {
    return nth < 2 ? nth : fibonacci(nth - 1) + fibonacci(nth - 2);
}

KERNEL_OF(calls) { return fibonacci(23 + (seed == 0)); }

/* An interpreter, whose jumps go through a table. */
KERNEL_OF(bytecode) {
    uint8_t code[512];
    uint64_t cells[8] = {1, 2, 3, 4, 5, 6, 7, 8}, sum = 1;
    for (int nth = 0; nth < 512; nth++)
        code[nth] = next(&seed);
    for (int nth = 0; nth < 60000; nth++) {
        uint64_t *cell = &cells[code[nth % 512] >> 5];
        switch (code[nth % 512] % 8) {
        case 0:
            sum += *cell;
            break;
        case 1:
            sum ^= *cell;
            break;
        case 2:
            sum *= *cell | 1;
            break;
        case 3:
            sum = *cell - sum;
            break;
        case 4:
            *cell = sum;
            break;
        case 5:
            sum = sum > *cell ? sum / 3 : sum + 7;
            break;
        case 6:
            sum >>= *cell & 3;
            break;
        default:
            *cell += sum % 10;
        }
    }
    return sum;
}

struct node {
    uint64_t key;
    struct node *children[2];
};

static void free_tree(struct node *node) {
    if (!node)
        return;
    free_tree(node->children[0]);
    free_tree(node->children[1]);
    free(node);
}

/* Builds a search tree of 2,000 nodes on the heap, and frees it. */
KERNEL_OF(tree) {
    struct node *root = NULL;
    for (int nth = 0; nth < 2000; nth++) {
        uint64_t key = next(&seed);
        struct node **link = &root;
        while (*link)
            link = key < (*link)->key ? &(*link)->children[0] : &(*link)->children[1];
        struct node *node = malloc(sizeof *node);
        *node = (struct node){.key = key};
        *link = node;
    }
    uint64_t key = root->key;
    free_tree(root);
    return key;
}

static void run(uint64_t seed) {
    volatile uint64_t result = KERNEL(seed);
    (void)result;
}

#ifdef NATIVE
int main(int count, char **arguments) {
    for (long nth = atol(arguments[count - 1]); nth > 0; nth--)
        run(nth);
}
#else
#include <crashbed.h>

void *crashbed_create(int processes) { return NULL; }

void crashbed_run(void *s, int p) { run(1 + crashbed_random(1 << 30)); }
#endif
