// The derivatives of a sum of ridge functions on a CPU. compiled.py builds and calls this.
//
// An image is cut into bands of rows, and a row into strips. A strip's responses are computed, put
// through the potential and filtered back while they are in the fastest cache, so they never reach
// memory. Both filterings are one small matrix product, `multiply`.

#include <new>

using real = REAL;

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
typedef real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

// Blocks of 4 × 3 vectors fill the 16 registers of AVX2.
constexpr int LANES = VECTOR_BYTES / sizeof(real), STRIP = 3 * LANES;

// Images are (batch, channels, height, width), and there are `count` kernels of side `size`.
struct Job {
  long batch, channels, height, width, count, size, threads, shares;
  const real *analysis;   // the kernels, (taps, count), with taps by channel, column and row
  const real *synthesis;  // the kernels times their gains, (count, taps)
  const real *bends;      // (count)
};

namespace {

// Zeros that start on a cache line. std::vector would not, and would double the time to compile.
template <class T> struct Array {
  const long size;
  T *const data = new (std::align_val_t(64)) T[size]();

  explicit Array(long size) : size(size) {}
  Array(const Array &) = delete;
  ~Array() { operator delete[](data, std::align_val_t(64)); }
  T &operator[](long i) const { return data[i]; }
};
using Offsets = Array<long>;
using Buffer = Array<real>;

long least(long a, long b) { return a < b ? a : b; }
long round_up(long n, long multiple) { return (n + multiple - 1) / multiple * multiple; }

// The potential's derivatives, as base.py states them.
real inverse_root(real u) {
  if constexpr (sizeof(real) == sizeof(float)) return 1 / __builtin_sqrtf(1 + u * u);
  return 1 / __builtin_sqrt(1 + u * u);
}
real slope(real u, real r, real bend) { return u * r * (1 + bend * r * r); }
real curvature(real r, real bend) { return r * r * r * (1 - 2 * bend + 3 * bend * r * r); }

template <int ROWS, bool ADD>
void multiply_rows(real *out, const long *rows, const real *weights, long step, const real *in,
                   const Offsets &terms) {
  Vector sums[ROWS][3] = {};
#pragma GCC unroll 2
  for (long t = 0; t < terms.size; t++, weights += step) {
    const Vector *strip = (const Vector *)(in + terms[t]);
    for (int r = 0; r < ROWS; r++)
      for (int i = 0; i < 3; i++) sums[r][i] += weights[r] * strip[i];
  }
  for (int r = 0; r < ROWS; r++)
    for (int i = 0; i < 3; i++) {
      Vector &target = ((Vector *)(out + rows[r]))[i];
      target = ADD ? target + sums[r][i] : sums[r][i];
    }
}

// For each r, write or add Σₜ weights[t][r] · (the strip at in + terms[t]) at out + rows[r].
template <bool ADD>
__attribute__((noinline)) void multiply(real *out, const Offsets &rows, const real *weights,
                                        const real *in, const Offsets &terms) {
  long r = 0, n = rows.size;
  for (; r + 4 <= n; r += 4) multiply_rows<4, ADD>(out, &rows[r], weights + r, n, in, terms);
  for (; r + 2 <= n; r += 2) multiply_rows<2, ADD>(out, &rows[r], weights + r, n, in, terms);
  for (; r < n; r++) multiply_rows<1, ADD>(out, &rows[r], weights + r, n, in, terms);
}

// Some rows of one image, with a reflected border. Each channel is a plane of a buffer.
struct Band {
  const Job &job;
  long image, top, height;
  long border = job.size / 2;
  long stride = round_up(job.width, STRIP) + 2 * border;
  long plane = (height + 2 * border) * stride + LANES;  // `correlate` reads up to a vector too far
  Offsets taps{job.channels * job.size * job.size};  // where a kernel's taps are in a buffer
  Offsets filters{job.count};                        // where its responses are in a strip

  Band(const Job &job, long image, long top, long height)
      : job(job), image(image), top(top), height(height) {
    for (long c = 0, t = 0; c < job.channels; c++)
      for (long x = 0; x < job.size; x++)
        for (long y = 0; y < job.size; y++) taps[t++] = c * plane + y * stride + x;
    for (long k = 0; k < job.count; k++) filters[k] = k * STRIP;
  }

  // Call visit(place in a buffer, place in the images) for every pixel, those of the border too.
  template <class Visit> void pixels(Visit visit) const {
    for (long c = 0; c < job.channels; c++)
      for (long y = 0; y < height + 2 * border; y++) {
        long row = top + y - border, last = job.width - 1;
        row = row < 0 ? -row : least(row, 2 * (job.height - 1) - row);
        long here = c * plane + y * stride + border;
        long there = ((image * job.channels + c) * job.height + row) * job.width;
#pragma omp simd
        for (long x = 0; x <= last; x++) visit(here + x, there + x);
        for (long x = 1; x <= border; x++) {
          visit(here - x, there + x);
          visit(here + last + x, there + last - x);
        }
      }
  }

  void read(Buffer &buffer, const real *images) const {
    pixels([&](long here, long there) { buffer[here] = images[there]; });
  }

  // Call visit(y, x, number of pixels) for every strip.
  template <class Visit> void strips(Visit visit) const {
    for (long y = 0; y < height; y++)
      for (long x = 0; x < job.width; x += STRIP) visit(y, x, least(STRIP, job.width - x));
  }

  // Fill u, (count, STRIP), with a strip's responses. They are zero beyond the image's edge.
  void analyse(real *u, const Buffer &buffer, long y, long x, long width) const {
    multiply<false>(u, filters, job.analysis, &buffer[y * stride + x], taps);
    for (long i = width; i < STRIP; i++)
      for (long k = 0; k < job.count; k++) u[k * STRIP + i] = 0;
  }

  // Filter the images, let change(u, y, x) act on each strip's responses, and add them back to out.
  template <class Change> void filter(const real *images, real *out, Change change) const {
    Buffer in(job.channels * plane), sum(in.size), u(job.count * STRIP);
    read(in, images);
    strips([&](long y, long x, long width) {
      analyse(u.data, in, y, x, width);
      change(u.data, y, x);
      multiply<true>(&sum[y * stride + x], taps, job.synthesis, u.data, filters);
    });
    pixels([&](long here, long there) { out[there] += sum[here]; });
  }

  // Where a strip starts among responses of shape (batch, height, strips, count, STRIP).
  long place(long y, long x) const {
    return ((image * job.height + top + y) * round_up(job.width, STRIP) + x) * job.count;
  }

  // Add to out, (count, taps), the products of each plane of responses with each shift of a buffer.
  void correlate(real *out, const Buffer &responses, const Buffer &buffer) const {
    long n = taps.size;
    for (long k = 0; k < job.count; k += 4)
      for (long t = 0; t < n; t += 3) {
        const Vector *a[4], *b[3];  // A block at the end repeats its last row and column.
        for (int r = 0; r < 4; r++)
          a[r] = (Vector *)&responses[least(k + r, job.count - 1) * plane];
        for (int i = 0; i < 3; i++) b[i] = (Vector *)&buffer[taps[least(t + i, n - 1)]];
        Vector sums[4][3] = {};
        for (long p = 0; p * LANES < height * stride - 2 * border; p++)
          for (int r = 0; r < 4; r++)
            for (int i = 0; i < 3; i++) sums[r][i] += a[r][p] * b[i][p];
        for (int r = 0; r < 4; r++)
          for (int i = 0; i < 3; i++) {
            Vector sum = sums[r][i];
            if (k + r < job.count && t + i < n)
              for (int lane = 0; lane < LANES; lane++) out[(k + r) * n + t + i] += sum[lane];
          }
      }
  }
};

// Call visit(band, share) for every band. Neighbouring bands add to the same rows, so the even ones
// run before the odd ones. Shares are fixed, whichever thread takes them, so results repeat.
template <class Visit> void bands(const Job &job, Visit visit) {
  long rows = job.size < 16 ? 16 : job.size;
  for (long first = 0; first < least(2 * rows, job.height); first += rows) {
    long each = round_up(job.height - first, 2 * rows) / (2 * rows);
#pragma omp parallel for num_threads(job.threads) schedule(dynamic)
    for (long share = 0; share < job.shares; share++)
      for (long i = share; i < job.batch * each; i += job.shares) {
        long top = first + i % each * 2 * rows;
        visit(Band(job, i / each, top, least(rows, job.height - top)), share);
      }
  }
}

}  // namespace

extern "C" {

int padded_width(int width) { return round_up(width, STRIP); }

void gradient(const Job &job, const real *x, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(x, out, [&](real *u, long, long) {
      for (long k = 0; k < job.count; k++, u += STRIP) {
        real bend = job.bends[k];
#pragma omp simd
        for (int i = 0; i < STRIP; i++) u[i] = slope(u[i], inverse_root(u[i]), bend);
      }
    });
  });
}

void curvatures(const Job &job, const real *x, real *out) {
  bands(job, [&](const Band &band, long) {
    Buffer in(job.channels * band.plane);
    band.read(in, x);
    band.strips([&](long y, long x, long width) {
      real *u = out + band.place(y, x);
      band.analyse(u, in, y, x, width);
      for (long k = 0; k < job.count; k++, u += STRIP) {
        real bend = job.bends[k];
#pragma omp simd
        for (int i = 0; i < STRIP; i++) u[i] = curvature(inverse_root(u[i]), bend);
      }
    });
  });
}

void hessian_product(const Job &job, const real *v, const real *curvatures, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(v, out, [&](real *w, long y, long x) {
      const real *factors = curvatures + band.place(y, x);
#pragma omp simd
      for (long i = 0; i < job.count * STRIP; i++) w[i] *= factors[i];
    });
  });
}

// Each share adds to its own slice of the three sums that `RidgeSum.slope_derivatives` describes.
void slope_derivatives(const Job &job, const real *x, const real *v, real *through_u,
                       real *through_w, real *through_bends) {
  bands(job, [&](const Band &band, long share) {
    Buffer image(job.channels * band.plane), direction(image.size), u(job.count * STRIP), w(u.size);
    Buffer by_u(job.count * band.plane), by_w(by_u.size), by_bend(u.size);
    band.read(image, x);
    band.read(direction, v);
    band.strips([&](long y, long x, long width) {
      band.analyse(u.data, image, y, x, width);
      band.analyse(w.data, direction, y, x, width);
      for (long k = 0; k < job.count; k++) {
        long from = k * STRIP, to = k * band.plane + y * band.stride + x;
        real bend = job.bends[k];
#pragma omp simd
        for (int i = 0; i < STRIP; i++) {
          real r = inverse_root(u[from + i]);
          by_u[to + i] = curvature(r, bend) * w[from + i];
          by_w[to + i] = slope(u[from + i], r, bend);
          by_bend[from + i] += r * r * r * u[from + i] * w[from + i];
        }
      }
    });
    long slice = share * job.count;
    band.correlate(through_u + slice * band.taps.size, by_u, image);
    band.correlate(through_w + slice * band.taps.size, by_w, direction);
    for (long i = 0; i < job.count * STRIP; i++) through_bends[slice + i / STRIP] += by_bend[i];
  });
}
}
