/* Bytes and strings. Copies go a word at a time, so a crash can stop one midway. */

static int has_word(const void *at, u64 left) { return left >= 8 && (u64)at % 8 == 0; }

API void *memmove(void *to, const void *from, u64 bytes) {
    volatile u8 *out = to;
    const volatile u8 *in = from;
    if ((u64)out - (u64)in >= bytes) {
        for (u64 at = 0; at < bytes;) {
            if (has_word(to + at, bytes - at)) *(volatile u64 *)(out + at) = *(volatile u64 *)(in + at), at += 8;
            else out[at] = in[at], at++;
        }
        return to;
    }
    while (bytes) {
        if (has_word(to + bytes, bytes)) bytes -= 8, *(volatile u64 *)(out + bytes) = *(volatile u64 *)(in + bytes);
        else bytes--, out[bytes] = in[bytes];
    }
    return to;
}
ALIAS(memcpy, memmove);

API void *mempcpy(void *to, const void *from, u64 bytes) { return memmove(to, from, bytes) + bytes; }

API void *memset(void *to, int byte, u64 bytes) {
    for (u64 at = 0; at < bytes;) {
        if (has_word(to + at, bytes - at)) *(volatile u64 *)(to + at) = (u8)byte * 0x0101010101010101ul, at += 8;
        else *(volatile u8 *)(to + at) = byte, at++;
    }
    return to;
}

API void bzero(void *to, u64 bytes) { memset(to, 0, bytes); }
ALIAS(explicit_bzero, bzero);

API int memcmp(const u8 *left, const u8 *right, u64 bytes) {
    for (u64 at = 0; at < bytes;) {
        int is_word = has_word(left + at, bytes - at);
        u64 ours = is_word ? __builtin_bswap64(*(u64 *)(left + at)) : left[at];
        u64 its = is_word ? __builtin_bswap64(*(u64 *)(right + at)) : right[at];
        if (ours != its) return ours < its ? -1 : 1;
        at += is_word ? 8 : 1;
    }
    return 0;
}
ALIAS(bcmp, memcmp);

API void *memchr(u8 *in, int byte, u64 bytes) {
    for (; bytes; bytes--, in++)
        if (*in == (u8)byte) return in;
    return 0;
}

API void *memrchr(u8 *in, int byte, u64 bytes) {
    while (bytes--)
        if (in[bytes] == (u8)byte) return in + bytes;
    return 0;
}

API u64 strnlen(const char *text, u64 most) {
    u64 length = 0;
    while (length < most && text[length]) length++;
    return length;
}

API u64 strlen(const char *text) { return strnlen(text, -1); }

API int strncmp(const u8 *left, const u8 *right, u64 most) {
    for (; most; most--) {
        int ours = *left++, its = *right++;
        if (ours != its || !ours) return ours - its;
    }
    return 0;
}

API int strcmp(const char *left, const char *right) { return strncmp((u8 *)left, (u8 *)right, -1); }

API char *stpcpy(char *to, const char *from) { return mempcpy(to, from, strlen(from) + 1) - 1; }
API char *strcpy(char *to, const char *from) { return stpcpy(to, from), to; }
API char *strcat(char *to, const char *from) { return stpcpy(to + strlen(to), from), to; }

API char *strncpy(char *to, const char *from, u64 bytes) {
    u64 length = strnlen(from, bytes);
    return memset(mempcpy(to, from, length), 0, bytes - length), to;
}

API char *strncat(char *to, const char *from, u64 most) {
    return *(char *)mempcpy(to + strlen(to), from, strnlen(from, most)) = 0, to;
}

API char *strchr(char *text, int letter) { return memchr((u8 *)text, letter, strlen(text) + 1); }
API char *strrchr(char *text, int letter) { return memrchr((u8 *)text, letter, strlen(text) + 1); }

API char *strstr(char *text, const char *part) {
    for (u64 length = strlen(part);; text++) {
        if (!strncmp((u8 *)text, (u8 *)part, length)) return text;
        if (!*text) return 0;
    }
}

static u64 span(const char *text, char *letters, int among) {
    u64 length = 0;
    while (text[length] && !strchr(letters, text[length]) != among) length++;
    return length;
}

API u64 strspn(const char *text, char *letters) { return span(text, letters, 1); }
API u64 strcspn(const char *text, char *letters) { return span(text, letters, 0); }

API u64 strtoul(const char *text, const char **end, int base) {
    const char *at = text + strspn(text, " \t\n\r");
    int is_negative = *at == '-';
    at += is_negative || *at == '+';
    if ((base == 0 || base == 16) && at[0] == '0' && (at[1] | 32) == 'x') base = 16, at += 2;
    if (base == 0) base = *at == '0' ? 8 : 10;
    u64 value = 0;
    for (;; text = ++at) {
        u32 letter = (*at | 32) - 'a', digit = *at >= '0' && *at <= '9' ? *at - '0' : letter < 26 ? letter + 10 : 99;
        if (digit >= base) break;
        value = value * base + digit;
    }
    if (end) *end = text;
    return is_negative ? -value : value;
}
ALIAS(strtol, strtoul);
ALIAS(strtoll, strtoul);
ALIAS(strtoull, strtoul);

API long atol(const char *text) { return strtoul(text, 0, 10); }
ALIAS(atoi, atol);

API int abs(int value) { return value < 0 ? -value : value; }
API long labs(long value) { return value < 0 ? -value : value; }
API int ffsl(long value) { return value ? __builtin_ctzl(value) + 1 : 0; }
API int ffs(int value) { return ffsl((u32)value); }

/* An insertion sort: tests are small. */
API void qsort(void *items, u64 count, u64 bytes, int (*compare)(const void *, const void *)) {
    u8 held[bytes];
    for (u64 next = 1; next < count; next++) {
        u64 place = next;
        while (place && compare(items + (place - 1) * bytes, items + next * bytes) > 0) place--;
        if (place == next) continue;
        memmove(held, items + next * bytes, bytes);
        memmove(items + (place + 1) * bytes, items + place * bytes, (next - place) * bytes);
        memmove(items + place * bytes, held, bytes);
    }
}
