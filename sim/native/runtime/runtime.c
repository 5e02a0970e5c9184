/* The C library of a target. It is linked in and interpreted like the rest, so its accesses are
 * steps. It follows glibc's layouts, and includes no header so that it can define glibc's names.
 * Whatever is not here is refused by name when it is reached. */

typedef unsigned char u8;
typedef unsigned u32;
typedef unsigned long u64;

/* The program's own definition of a name wins. */
#define API __attribute__((weak))
#define ALIAS(name, of) extern __typeof__(of) name __attribute__((weak, alias(#of)))
#define SUCCEEDS(name) API int name(void) { return 0; }

enum { EPERM = 1, ENOENT = 2, EAGAIN = 11, EBUSY = 16, EEXIST = 17, EINVAL = 22, EDEADLK = 35 };
enum { ETIMEDOUT = 110, EOWNERDEAD = 130, ENOTRECOVERABLE = 131 };

/* Linux's system calls, and ours. `instance/kernel.rs` serves them. */
enum { GETPID = 39, KILL = 62, FUTEX = 202, GETRANDOM = 318 };
enum { ALLOCATE = 0x1000, FREE, MEASURE, CLOCK, RANDOM, SAY, ABORT, REFUSE, SEQUENCE, MATH };

__attribute__((used, retain)) const char __crashbed_runtime_1;

static __thread int errno;

static inline long kernel(long number, u64 first, u64 second, u64 third, u64 fourth) {
    register u64 r10 __asm__("r10") = fourth;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third), "r"(r10)
                     : "rcx", "r11", "memory");
    return number;
}

static int fail(int error) {
    errno = error;
    return -1;
}

static void say(const char *text) {
    for (char letter; (letter = *text); text++) kernel(SAY, letter, 0, 0, 0);
}

static __attribute__((noreturn)) void refuse(const char *what) {
    say(what);
    for (;;) kernel(REFUSE, 0, 0, 0, 0);
}

static double math(int function, double x, double y) {
    union { double number; u64 bits; } left = {x}, right = {y};
    left.bits = kernel(MATH, function, left.bits, right.bits, 0);
    return left.number;
}

#define UNARY(name, function)                                 \
    API double name(double x) { return math(function, x, 0); } \
    API float name##f(float x) { return math(function, x, 0); }
UNARY(sqrt, 0) UNARY(floor, 1) UNARY(ceil, 2) UNARY(round, 3) UNARY(trunc, 4)
UNARY(log, 5) UNARY(log2, 6) UNARY(log10, 7) UNARY(exp, 8) UNARY(exp2, 9)
API double pow(double x, double y) { return math(10, x, y); }
API double fmod(double x, double y) { return math(11, x, y); }
API double fma(double x, double y, double z) {
    __asm__("vfmadd231sd %2, %1, %0" : "+x"(z) : "x"(x), "x"(y));
    return z;
}

API float fmaf(float x, float y, float z) {
    __asm__("vfmadd231ss %2, %1, %0" : "+x"(z) : "x"(x), "x"(y));
    return z;
}

/* A mode of <fenv.h> has the bits that it has in the x87 control word. MXCSR has them higher up. */
enum { ROUNDING = 0xc00, MXCSR_SHIFT = 3 };

API int fegetround(void) { return __builtin_ia32_stmxcsr() >> MXCSR_SHIFT & ROUNDING; }

API int fesetround(int mode) {
    unsigned short control;
    if (mode & ~ROUNDING)
        return 1;
    __asm__ volatile("fnstcw %0" : "=m"(control));
    control = (control & ~ROUNDING) | mode;
    __asm__ volatile("fldcw %0" : : "m"(control));
    u32 others = __builtin_ia32_stmxcsr() & ~(ROUNDING << MXCSR_SHIFT);
    __builtin_ia32_ldmxcsr(others | mode << MXCSR_SHIFT);
    return 0;
}

#include "strings.c"
#include "print.c"
#include "heap.c"
#include "pmem.c"
#include "time.c"
#include "locks.c"
#include "atomics.c"
#include "process.c"
