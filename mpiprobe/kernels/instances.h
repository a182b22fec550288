/* Includes the file KERNELS for floats and doubles, with vectors V of each size. See variants.h.
   With ROW_WISE, a vector is no longer than a row of a panel. */
#ifndef VARIANT
#define TARGET
#define VARIANT base
#define BYTES 16
#include "instances.h"
#ifdef __x86_64__
#define TARGET __attribute__((target("avx2,fma")))
#define VARIANT avx
#define BYTES 32
#include "instances.h"
#define TARGET __attribute__((target("avx512f,avx512vl,fma")))
#define VARIANT wide
#define BYTES 64
#include "instances.h"
#endif
#undef KERNELS

#else
#undef LANES
#ifdef ROW_WISE
#define LANES ((int)(BYTES / sizeof(REAL) < PANEL ? BYTES / sizeof(REAL) : PANEL))
#else
#define LANES ((int)(BYTES / sizeof(REAL)))
#endif
#define REAL float
#include KERNELS
#undef REAL
#define REAL double
#include KERNELS
#undef REAL
#undef TARGET
#undef VARIANT
#undef BYTES
#endif
