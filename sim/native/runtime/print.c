/* Output. Standard output is dropped unread. Standard error is kept for the message of an abort. */

typedef __builtin_va_list va_list;

API void *const stdin = (void *)8, *const stdout = (void *)16, *const stderr = (void *)24;

/* A buffer, or standard error if it has none. */
struct sink {
    char *buffer;
    u64 room, length;
    int is_error;
};

static void put(struct sink *sink, char letter) {
    if (sink->is_error) kernel(SAY, letter, 0, 0, 0);
    else if (sink->length + 1 < sink->room) sink->buffer[sink->length] = letter;
    sink->length++;
}

static long amount(const char **format, va_list *arguments) {
    if (**format == '*') return ++*format, __builtin_va_arg(*arguments, int);
    return **format >= '0' && **format <= '9' ? strtoul(*format, format, 10) : 0;
}

static char *digits(char *end, u64 value, int base, int is_upper, long least) {
    while (least-- > 0 || value) *--end = (is_upper ? "0123456789ABCDEF" : "0123456789abcdef")[value % base], value /= base;
    return end;
}

static void convert(struct sink *sink, const char **format, va_list *arguments) {
    char *flags = (char *)*format, room[96], *end = room + sizeof room, *text = end, *prefix = "";
    u64 count = strspn(flags, "-+ #0");
    *format += count;
    long width = amount(format, arguments), precision = -1;
    if (**format == '.') ++*format, precision = amount(format, arguments);
    int is_long = strspn(*format, "lzjt"), halves = strspn(*format, "h");
    *format += is_long + halves;
    char kind = *(*format)++;
    if (kind == 's') {
        text = __builtin_va_arg(*arguments, char *);
        if (!text) text = "(null)";
        end = text + strnlen(text, precision);
    } else if (kind == 'c' || kind == '%') {
        *--text = kind == 'c' ? __builtin_va_arg(*arguments, int) : '%';
    } else if (kind && strchr("diuxXop", kind)) {
        int unused = is_long || kind == 'p' ? 0 : halves == 2 ? 56 : halves ? 48 : 32;
        u64 value = __builtin_va_arg(*arguments, u64) << unused;
        int is_signed = kind == 'd' || kind == 'i', is_hex = kind == 'p' || (kind | 32) == 'x';
        if (is_signed && (long)value < 0) prefix = "-", value = -value;
        else if (is_signed && memchr((u8 *)flags, '+', count)) prefix = "+";
        else if (kind == 'p' || is_hex && value && memchr((u8 *)flags, '#', count)) prefix = "0x";
        text = digits(end, value >> unused, is_hex ? 16 : kind == 'o' ? 8 : 10, kind == 'X', precision < 0 ? 1 : precision % 90);
    } else if (sink->is_error && kind && strchr("fFgGeE", kind)) {
        __builtin_va_arg(*arguments, double);
        *--text = '?';
    } else {
        refuse("a conversion of `snprintf` other than those of integers, pointers and text");
    }
    long padding = labs(width) - (end - text) - strlen(prefix);
    int is_left = width < 0 || memchr((u8 *)flags, '-', count), has_zeros = !!memchr((u8 *)flags, '0', count);
    while (!is_left && !has_zeros && padding-- > 0) put(sink, ' ');
    while (*prefix) put(sink, *prefix++);
    while (!is_left && padding-- > 0) put(sink, '0');
    while (text < end) put(sink, *text++);
    while (padding-- > 0) put(sink, ' ');
}

static int print(struct sink sink, const char *format, va_list given) {
    va_list arguments;
    __builtin_va_copy(arguments, given);
    for (char letter; (letter = *format++);) letter == '%' ? convert(&sink, &format, &arguments) : put(&sink, letter);
    if (sink.room) sink.buffer[sink.length < sink.room ? sink.length : sink.room - 1] = 0;
    return sink.length;
}

API int vsnprintf(char *buffer, u64 room, const char *format, va_list arguments) {
    return print((struct sink){buffer, room}, format, arguments);
}

API int vfprintf(void *file, const char *format, va_list arguments) {
    return file == stderr ? print((struct sink){.is_error = 1}, format, arguments) : 1;
}

#define WITH_ARGUMENTS(call)                   \
    va_list arguments;                         \
    __builtin_va_start(arguments, format);     \
    return call
API int snprintf(char *buffer, u64 room, const char *format, ...) { WITH_ARGUMENTS(vsnprintf(buffer, room, format, arguments)); }
API int sprintf(char *buffer, const char *format, ...) { WITH_ARGUMENTS(vsnprintf(buffer, -1, format, arguments)); }
API int fprintf(void *file, const char *format, ...) { WITH_ARGUMENTS(vfprintf(file, format, arguments)); }

API long write(int file, const char *bytes, u64 count) {
    if (file != 1 && file != 2) refuse("`write` to a file");
    for (u64 at = 0; file == 2 && at < count; at++) kernel(SAY, bytes[at], 0, 0, 0);
    return count;
}

API u64 fwrite(const char *bytes, u64 size, u64 count, void *file) {
    return write(file == stderr ? 2 : 1, bytes, size * count), count;
}

API int fputs(const char *text, void *file) { return file == stderr ? say(text), 1 : 1; }
API int fputc(int letter, void *file) { return fwrite((char *)&letter, 1, 1, file), (u8)letter; }
ALIAS(putc, fputc);

API int putchar(int letter) { return (u8)letter; }
API void perror(const char *text) { fprintf(stderr, "%s: error %d\n", text, errno); }
API char *strerror(int error) { return "a simulated error"; }

SUCCEEDS(printf) SUCCEEDS(vprintf) SUCCEEDS(puts) SUCCEEDS(fflush) SUCCEEDS(setvbuf)

/* What C++'s streams ask of the "C" locale when they start. */
static const u64 c_locale[32];
API const void *newlocale(void) { return c_locale; }
ALIAS(__newlocale, newlocale);
ALIAS(__uselocale, newlocale);
ALIAS(uselocale, newlocale);
API int btowc(int letter) { return letter < 128 ? letter : -1; }
ALIAS(wctob, btowc);
SUCCEEDS(__wctype_l) SUCCEEDS(__freelocale)
API const char *gettext(const char *text) { return text; }
