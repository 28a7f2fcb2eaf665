// A vector of floats in half the bytes, as IEEE binary16, where the processor can convert those.
#pragma once

#ifdef __aarch64__
#include <arm_neon.h>
#endif

#include "simd.hpp"

namespace gnlr::GNLR_ISA {

struct alignas(kVectorBytes / 2) Halves {
  typedef long long Bits __attribute__((vector_size(kVectorBytes / 2)));
  Bits bits;
};

#if defined(__AVX512F__)
constexpr bool kHasHalves = true;
GNLR_INLINE Vector<float> widened(const Halves &x) { return _mm512_maskz_cvtph_ps(0xffff, x.bits); }
GNLR_INLINE Halves halved(Vector<float> x) { return {_mm512_maskz_cvtps_ph(0xffff, x, 0)}; }
#elif defined(__F16C__) && defined(__AVX2__)
constexpr bool kHasHalves = true;
GNLR_INLINE Vector<float> widened(const Halves &x) { return _mm256_cvtph_ps(x.bits); }
GNLR_INLINE Halves halved(Vector<float> x) { return {_mm256_cvtps_ph(x, 0)}; }
#elif defined(__aarch64__)
constexpr bool kHasHalves = true;
GNLR_INLINE Vector<float> widened(const Halves &x) { return vcvt_f32_f16(float16x4_t(x.bits)); }
GNLR_INLINE Halves halved(Vector<float> x) { return {Halves::Bits(vcvt_f16_f32(x))}; }
#else
constexpr bool kHasHalves = false;
Halves halved(Vector<float>); // never called
#endif

// So a kernel need not know whether what it reads is halved.
template <class V> GNLR_INLINE V widened(const V &whole) { return whole; }

} // namespace gnlr::GNLR_ISA
