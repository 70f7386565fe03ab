// Inner loops that need vector types or intrinsics.
#pragma once
#include "native.h"
#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace native {

inline double dot(const double* a, const double* b, int64_t n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < n; i++) sum += a[i] * b[i];
  return sum;
}

inline void axpy(double factor, const double* x, double* y, int64_t n) {
#pragma omp simd
  for (int64_t i = 0; i < n; i++) y[i] += factor * x[i];
}

// One SIMD register with AVX2, two with SSE2 or NEON.
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

// n is a multiple of 4, which spares short vectors the scalar tail.
inline double dot_padded(const double* a, const double* b, int n) {
  Quad even = {0, 0, 0, 0}, odd = even;
  int i = 0;
  for (; i + 8 <= n; i += 8) {
    even += *(const Quad*)(a + i) * *(const Quad*)(b + i);
    odd += *(const Quad*)(a + i + 4) * *(const Quad*)(b + i + 4);
  }
  if (i < n) even += *(const Quad*)(a + i) * *(const Quad*)(b + i);
  even += odd;
  return (even[0] + even[2]) + (even[1] + even[3]);
}

inline void scale_padded(double factor, const double* x, double* out, int n) {
  for (int i = 0; i < n; i += 4) *(Quad*)(out + i) = factor * *(const Quad*)(x + i);
}

inline void add_padded(double factor, const double* x, double* y, int n) {
  for (int i = 0; i < n; i += 4) *(Quad*)(y + i) += factor * *(const Quad*)(x + i);
}

// out = weights @ rows, for an even number of rows of 16.
inline void weigh_sixteen(const double* rows, const double* weights, int n, double* out) {
  Quad sums[8] = {};
  for (int i = 0; i < n; i += 2)
    for (int q = 0; q < 8; q++) sums[q] += weights[i + q / 4] * ((const Quad*)(rows + 16 * i))[q];
  for (int q = 0; q < 4; q++) ((Quad*)out)[q] = sums[q] + sums[q + 4];
}

// In four lanes, the sum over k < l of first[k] between[k + 1] ... between[l - 1] last[l] weights[l (l - 1) / 2 + k].
// `factors` is [shell, (first, between, last), lane], for at most 32 shells.
inline void sum_over_shell_pairs(const double* factors, const double* weights, int shells, double* out) {
  const Quad* factor = (const Quad*)factors;
  Quad later[32], total = {};
  for (int k = 0; k < shells; k++) later[k] = total;
  for (int l = shells - 1; l >= 0; l--) {
    const Quad between = factor[3 * l + 1], last = factor[3 * l + 2];
    const double* row = weights + l * (l - 1) / 2;
    total += factor[3 * l] * later[l];
    for (int k = 0; k < l; k++) later[k] = between * later[k] + last * row[k];
  }
  *(Quad*)out = total;
}

// The positions of the values above `floor` in size. `out` needs n + 1 places.
inline int find_large(const double* values, int64_t n, double floor, uint32_t* out) {
  int count = 0;
  int64_t i = 0;
#ifdef __AVX2__
  const __m256d sign = _mm256_set1_pd(-0.0), limit = _mm256_set1_pd(floor);
  while (i + 4 <= n) {
    const int64_t base = i;
    uint64_t large = 0;
    for (; i + 4 <= n && i - base < 64; i += 4) {
      const __m256d sizes = _mm256_andnot_pd(sign, _mm256_loadu_pd(values + i));
      large |= uint64_t(_mm256_movemask_pd(_mm256_cmp_pd(sizes, limit, _CMP_GT_OQ))) << (i - base);
    }
    for (; large; large &= large - 1) out[count++] = base + lowest_bit(large);
  }
#endif
  for (; i < n; i++) {
    out[count] = i;
    count += __builtin_fabs(values[i]) > floor;
  }
  return count;
}

// The loops below keep a patch of their result in registers, so that each load serves several products.

template <int Rows, int Quads>
inline void combine_patch(const double* weights, const double* const* in, int n_in, double* out, int64_t stride,
                          int64_t at, bool accumulate) {
  Quad sums[Rows][Quads] = {};
  for (int a = 0; a < n_in; a++)
    for (int row = 0; row < Rows; row++)
      for (int q = 0; q < Quads; q++) sums[row][q] += weights[row * n_in + a] * ((const Quad*)(in[a] + at))[q];
  for (int row = 0; row < Rows; row++) {
    Quad* target = (Quad*)(out + row * stride + at);
    for (int q = 0; q < Quads; q++) target[q] = accumulate ? target[q] + sums[row][q] : sums[row][q];
  }
}

// Writes or adds weights @ in to the rows of `out`, from `start` to `end`.
template <int Rows = 4>
inline void combine_rows(const double* weights, int rows, const double* const* in, int n_in, double* out,
                         int64_t stride, int64_t start, int64_t end, bool accumulate) {
  constexpr int quads = Rows > 2 ? 2 : 4;
  for (; rows >= Rows; rows -= Rows, weights += Rows * n_in, out += Rows * stride) {
    int64_t at = start;
    for (; at + 4 * quads <= end; at += 4 * quads)
      combine_patch<Rows, quads>(weights, in, n_in, out, stride, at, accumulate);
    for (; at < end; at++)
      for (int row = 0; row < Rows; row++) {
        double sum = accumulate ? out[row * stride + at] : 0;
        for (int a = 0; a < n_in; a++) sum += weights[row * n_in + a] * in[a][at];
        out[row * stride + at] = sum;
      }
  }
  if constexpr (Rows > 1) combine_rows<Rows - 1>(weights, rows, in, n_in, out, stride, start, end, accumulate);
}

template <int Rows, int Others>
inline void overlap_patch(const double* const* left, const double* const* right, double* out, int stride,
                          int64_t start, int64_t end) {
  Quad sums[Rows][Others] = {};
  int64_t at = start;
  for (; at + 4 <= end; at += 4)
    for (int a = 0; a < Rows; a++)
      for (int b = 0; b < Others; b++) sums[a][b] += *(const Quad*)(left[a] + at) * *(const Quad*)(right[b] + at);
  for (int a = 0; a < Rows; a++)
    for (int b = 0; b < Others; b++)
      out[a * stride + b] += sums[a][b][0] + sums[a][b][1] + sums[a][b][2] + sums[a][b][3] +
                             dot(left[a] + at, right[b] + at, end - at);
}

// Adds left @ right.T, from `start` to `end`, to `out`.
template <int Rows = 3>
inline void overlap_rows(const double* const* left, int rows, const double* const* right, int others, double* out,
                         int64_t start, int64_t end) {
  for (; rows >= Rows; rows -= Rows, left += Rows, out += Rows * others) {
    int b = 0;
    for (; b + 4 <= others; b += 4) overlap_patch<Rows, 4>(left, right + b, out + b, others, start, end);
    for (; b + 2 <= others; b += 2) overlap_patch<Rows, 2>(left, right + b, out + b, others, start, end);
    if (b < others) overlap_patch<Rows, 1>(left, right + b, out + b, others, start, end);
  }
  if constexpr (Rows > 1) overlap_rows<Rows - 1>(left, rows, right, others, out, start, end);
}

// One packed row of a symmetric matrix, as in tiles.pxi, times `width` vectors; `width` is a multiple of 4.
template <int Quads = 4>
inline void multiply_wide_row(const uint64_t* elements, int64_t length, uint64_t index_mask, double scale,
                              double* lanes, int64_t row, int width, int first = 0) {
  for (; first + 4 * Quads <= width; first += 4 * Quads) {
    Quad* own = (Quad*)(lanes + 2 * width * row + first);
    Quad x[Quads], sums[Quads] = {};
    for (int q = 0; q < Quads; q++) x[q] = scale * own[q];
    for (int64_t at = 0; at < length; at++) {
      Quad* other = (Quad*)(lanes + 2 * width * (elements[at] & index_mask) + first);
      const double value = int64_t(elements[at] & ~index_mask);
      for (int q = 0; q < Quads; q++) {
        sums[q] += value * other[q];
        other[width / 4 + q] += value * x[q];
      }
    }
    for (int q = 0; q < Quads; q++) own[width / 4 + q] += scale * sums[q];
  }
  if constexpr (Quads > 1) multiply_wide_row<Quads - 1>(elements, length, index_mask, scale, lanes, row, width, first);
}

}  // namespace native
