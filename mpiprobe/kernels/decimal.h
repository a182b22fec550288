/* Correctly rounded decimal numbers, in the spellings of C, Fortran and spreadsheets. */
#include <Python.h>
#include <float.h>
#include <stdint.h>

static const long double powers_of_ten[] = {
    1e0L,  1e1L,  1e2L,  1e3L,  1e4L,  1e5L,  1e6L,  1e7L,  1e8L,  1e9L,  1e10L, 1e11L, 1e12L, 1e13L,
    1e14L, 1e15L, 1e16L, 1e17L, 1e18L, 1e19L, 1e20L, 1e21L, 1e22L, 1e23L, 1e24L, 1e25L, 1e26L, 1e27L};

#define IS_DIGIT(c) ((unsigned char)((c) - '0') < 10)

/* Read a number at p, in text that ends with a line break. Return its end, or null if there is none.
   With `fortran`, 1.5-100 has an exponent. */
static inline const char *read_decimal(const char *p, char point, int fortran, double *out) {
    const int negative = *p == '-';
    p += negative || *p == '+';
    const char *start = p;
    uint64_t digits = 0;
    int64_t count = 0, power = 0, exponent = 0;
    while (*p == '0') p++;
    for (; IS_DIGIT(*p); p++, count++) digits = 10 * digits + (*p - '0');
    const int has_point = *p == point;
    if (has_point) {
        const char *fraction = ++p;
        while (!count && *p == '0') p++;
        for (; IS_DIGIT(*p); p++, count++) digits = 10 * digits + (*p - '0');
        power = fraction - p;
    }
    const char *end = p;
    if (end - start == has_point) return NULL;
    const int letter = (*p | 32) == 'e' || (*p | 32) == 'd';
    if (letter || (fortran && (*p == '-' || *p == '+'))) {
        p += letter;
        const int below = *p == '-';
        p += below || *p == '+';
        if (!IS_DIGIT(*p)) return NULL;
        for (; IS_DIGIT(*p); p++) exponent = exponent < 100000 ? 10 * exponent + (*p - '0') : exponent;
        exponent = below ? -exponent : exponent;
    }
    power += exponent;

    if (count <= 15 && power >= -22 && power <= 22) { /* both operands are exact doubles */
        const double ten = (double)powers_of_ten[power < 0 ? -power : power];
        const double value = power < 0 ? (double)(int64_t)digits / ten : (double)(int64_t)digits * ten;
        *out = negative ? -value : value;
        return p;
    }
    if (LDBL_MANT_DIG >= 64 && count <= 19 && power >= -27 && power <= 27) {
        /* One rounding in extended precision decides, unless it lands beside a tie. */
        const long double wide = power < 0 ? digits / powers_of_ten[-power] : digits * powers_of_ten[power];
        const double value = (double)(wide * (1 + 0x1p-62L));
        if (value == (double)(wide * (1 - 0x1p-62L))) {
            *out = negative ? -value : value;
            return p;
        }
    }
    char text[1100];
    size_t length = end - start;
    if (length > sizeof text - 16) return NULL;
    for (size_t at = 0; at < length; at++) text[at] = start[at] == point ? '.' : start[at];
    snprintf(text + length, 16, "e%d", (int)exponent);
    const double value = PyOS_string_to_double(text, NULL, NULL); /* unlike strtod, knows no locale */
    *out = negative ? -value : value;
    return p;
}
