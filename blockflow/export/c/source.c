
#include "$prefix.h"

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile without -ffast-math, which removes the checks for values that are not finite."
#endif
$double_check
/* A fused multiply-add would round differently from the simulation. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=off")
#elif defined(_MSC_VER) && !defined(__clang__)
#pragma fp_contract(off)
#else
#pragma STDC FP_CONTRACT OFF
#endif

$definitions

const char *${prefix}_status_text(${prefix}_status status)
{
    switch (status) {
$status_cases
    }
    return "This is not a status.";
}
