// float64 arithmetic on whole vectors, in the notation that GCC and Clang share.

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <utility>
#include <vector>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define PFX_INLINE static inline __attribute__((always_inline))

namespace pfx {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

typedef double Real __attribute__((vector_size(8 * kLanes)));
typedef uint64_t Bits __attribute__((vector_size(8 * kLanes)));
using Mask = decltype(Real{} < Real{});

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kPi = 3.14159265358979323846;
constexpr double kLn2High = 0x1.62e42feep-1, kLn2Low = 0x1.a39ef35793c76p-33;
constexpr double kShifter = 0x1.8p52;  // adding it leaves a whole number in the lowest bits

PFX_INLINE Real all(double value) { return value - Real{}; }
PFX_INLINE Real abs(Real x) { return Real(Bits(x) & ~(uint64_t{1} << 63)); }
PFX_INLINE Real larger(Real x, double bound) { return x > bound ? x : all(bound); }

template <typename Vector = Real>
PFX_INLINE Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename Vector>
PFX_INLINE void store(void* to, Vector vector) { std::memcpy(to, &vector, sizeof vector); }

template <typename Function>
PFX_INLINE Real each(Real x, Function function) {
  for (int lane = 0; lane < kLanes; lane++) x[lane] = function(x[lane]);
  return x;
}

// `flags` has one bit for each lane. `squeeze` stores those lanes side by side, and then anything.
#if defined(__AVX512DQ__)
PFX_INLINE Real sqrt(Real x) { return _mm512_sqrt_pd(x); }
PFX_INLINE Real floor(Real x) { return _mm512_floor_pd(x); }
PFX_INLINE unsigned flags(Mask mask) { return _mm512_movepi64_mask(__m512i(mask)); }
PFX_INLINE void squeeze(void* to, Real x, unsigned lanes) {
  store(to, _mm512_maskz_compress_pd(lanes, x));
}
#else
#if defined(__AVX2__) && !defined(__AVX512F__)
PFX_INLINE Real sqrt(Real x) { return _mm256_sqrt_pd(x); }
PFX_INLINE Real floor(Real x) { return _mm256_floor_pd(x); }
PFX_INLINE unsigned flags(Mask mask) { return _mm256_movemask_pd(__m256d(mask)); }
#else
PFX_INLINE Real sqrt(Real x) { return each(x, [](double x) { return std::sqrt(x); }); }
PFX_INLINE Real floor(Real x) { return each(x, [](double x) { return std::floor(x); }); }
PFX_INLINE unsigned flags(Mask mask) {
  unsigned set = 0;
  for (int lane = 0; lane < kLanes; lane++) set |= (mask[lane] & 1) << lane;
  return set;
}
#endif
PFX_INLINE void squeeze(void* to, Real x, unsigned lanes) {
  char* place = static_cast<char*>(to);
  for (int lane = 0; lane < kLanes; lane++) {
    store(place, Bits(x)[lane]);
    place += 8 * (lanes >> lane & 1);
  }
}
#endif

// From the highest power down.
template <typename... Rest>
PFX_INLINE Real polynomial(Real x, double highest, Rest... rest) {
  Real sum = all(highest);
  ((sum = sum * x + rest), ...);
  return sum;
}

// ln((1 + s) / (1 - s)), for |s| up to 0.2. Even and odd terms apart halve the wait.
PFX_INLINE Real twice_artanh(Real s) {
  const Real square = s * s, fourth = square * square;
  const Real odd = polynomial(fourth, 2 / 19., 2 / 15., 2 / 11., 2 / 7., 2 / 3.);
  const Real even = polynomial(fourth, 2 / 17., 2 / 13., 2 / 9., 2 / 5.);
  return 2 * s + s * square * (odd + square * even);
}

// ln((base + change) / base) for positive terms, with all its digits however small the change.
PFX_INLINE Real log_growth(Real base, Real change) {
  // With the ratio as 2^n m and m near 1, the difference of their bits is close to n 2^52.
  const Real top = base + change;
  const Bits power = (Bits(top) - Bits(base) + (uint64_t{1} << 51)) & (~uint64_t{0} << 52);
  const Real scaled = Real(Bits(base) + power);
  const Real n = Real(((power + (uint64_t{1} << 63)) >> 52) | Bits(all(0x1p52))) - (0x1p52 + 2048);
  const Real s = (n == 0 ? change : top - scaled) / (top + scaled);
  return n * kLn2High + (twice_artanh(s) + n * kLn2Low);
}

// For positive, normal and finite x.
PFX_INLINE Real log(Real x) {
  const Bits exponent = (Bits(x) + (Bits(all(1)) - Bits(all(0.7071067811865476)))) >> 52;
  const Real n = Real(exponent | Bits(all(0x1p52))) - (0x1p52 + 1023);
  const Real m = Real(Bits(x) - ((exponent - 1023) << 52));
  return n * kLn2High + (twice_artanh((m - 1) / (m + 1)) + n * kLn2Low);
}

// For x up to 709. Below -708 it is 0.
PFX_INLINE Real exp(Real x) {
  const Real shifted = x * 1.4426950408889634 + kShifter, n = shifted - kShifter;
  const Real r = x - n * kLn2High - n * kLn2Low, square = r * r;
  const Real even =
      polynomial(square, 1 / 479001600., 1 / 3628800., 1 / 40320., 1 / 720., 1 / 24., .5);
  const Real odd =
      polynomial(square, 1 / 6227020800., 1 / 39916800., 1 / 362880., 1 / 5040., 1 / 120., 1 / 6.);
  const Real power = Real((Bits(shifted) + 1023) << 52);
  return x < -708 ? all(0) : (1 + (r + square * (even + r * odd))) * power;
}

// sin(πx), for |x| up to 1/2.
PFX_INLINE Real sin_pi(Real x) {
  const Real angle = kPi * x, square = angle * angle, fourth = square * square;
  const Real plus = polynomial(
      fourth, 1 / 51090942171709440000., 1 / 355687428096000., 1 / 6227020800., 1 / 362880.,
      1 / 120., 1.);
  const Real minus = polynomial(
      fourth, 1 / 121645100408832000., 1 / 1307674368000., 1 / 39916800., 1 / 5040., 1 / 6.);
  return angle * (plus - square * minus);
}

}  // namespace pfx
