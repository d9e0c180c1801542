// The derivatives of a sum of ridge functions on a CPU. compiled.py builds and calls this.
//
// An image is cut into bands of rows, and a row into strips. A strip's responses are computed, put
// through the potential and filtered back while they are in the fastest cache, so they never reach
// memory. Both filterings are small matrix products, `multiply`.
//
// A mirrored bank uses each kernel in four flips. Their responses are sums and differences of four
// parts, even or odd along each axis, and each part needs a quarter of the taps.
//
// Thresholds, and what is summed for them, have one number for each filter and cell of 2×2 pixels.

#include <new>
#include <utility>

// Each build serves one type, one potential and one kind of bank, which keeps it short.
using real = REAL;
constexpr bool mirrored = MIRRORED, adaptive = ADAPTIVE;

// Blocks of BLOCK × 3 vectors fill the registers, and so do those of DOWN × ACROSS with their taps.
#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64, BLOCK = 8, DOWN = 6, ACROSS = 4;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32, BLOCK = 4, DOWN = 4, ACROSS = 3;
#else
constexpr int VECTOR_BYTES = 16, BLOCK = 4, DOWN = 4, ACROSS = 3;
#endif
typedef real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

constexpr int LANES = VECTOR_BYTES / sizeof(real), STRIP = 3 * LANES;

// Images are (batch, channels, height, width), and there are `count` kernels of side `size`.
// The weights of a mirrored bank come part by part.
struct Job {
  long batch, channels, height, width, count, size, threads, shares;
  const real *analysis;   // the kernels, (taps, count), with taps by channel, column and row
  const real *synthesis;  // the kernels times their gains, (count, taps)
  const real *shapes;     // (count)
  const real *thresholds; // (batch, filters, rows of cells, columns of cells), or null for ones
};

#define SHARED __attribute__((noinline))  // One copy compiles faster than several.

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
using Buffer = Array<real>;

struct Offsets {
  const long *at;
  long size;
};

long least(long a, long b) { return a < b ? a : b; }
long round_up(long n, long multiple) { return (n + multiple - 1) / multiple * multiple; }
Vector &vector(const real *at) { return *(Vector *)at; }

// Half a vector of cells' values at their pixels, and the adjoint of that.
template <int... I> struct Lanes {
  typedef real Half __attribute__((vector_size(VECTOR_BYTES / 2), aligned(sizeof(real)), may_alias));
  static Vector to_pixels(const real *cells) {
    Vector v = vector(cells);
    return Vector{v[I / 2]..., v[(I + LANES / 2) / 2]...};
  }
  static void add_to_cells(real *cells, Vector v) {
    *(Half *)cells += Half{v[2 * I]...} + Half{v[2 * I + 1]...};
  }
};
template <int... I> Lanes<I...> lanes_of(std::integer_sequence<int, I...>);
using Pairs = decltype(lanes_of(std::make_integer_sequence<int, LANES / 2>()));

Vector inverse_root(Vector u) {
  Vector square = 1 + u * u, r;
#if defined(__AVX512F__) && defined(SINGLE)
  // A 14-bit guess and a Newton step are right to rounding, and much faster than a division.
  r = __builtin_ia32_rsqrt14ps512_mask(square, square, -1);
  return r + r * (real(0.5) - real(0.5) * square * r * r);
#elif defined(SINGLE)
  for (int i = 0; i < LANES; i++) r[i] = __builtin_sqrtf(square[i]);
#else
  for (int i = 0; i < LANES; i++) r[i] = __builtin_sqrt(square[i]);
#endif
  return 1 / r;
}

// The potentials' derivatives, as potentials.py states them.
struct Derivatives {
  Vector slope, curvature, by_shape, value;
};

struct Bent {
  static Derivatives at(Vector u, real bend) {
    Vector r = inverse_root(u), square = r * r, cube = square * r;
    return {u * r * (1 + bend * square), cube * (1 - 2 * bend + 3 * bend * square), u * cube,
            r * (1 + u * u - bend)};
  }
};

struct Fading {
  static Derivatives at(Vector u, real fade) {
    Vector r = inverse_root(u), w = real(0.8) * fade * u, one = Vector{} + 1;
    w = w > one ? one : w;
    w = w < -one ? -one : w;
    Vector fourth = (w * w) * (w * w), open = 1 - fourth;
    Vector faded = u * w - w * w * (real(0.375) + fourth / 24) / (real(0.8) * fade);
    return {u * r - w * (real(1.25) - real(0.25) * fourth), r * r * r - fade * open, -u * open,
            r * (1 + u * u) - faded};
  }
};

// The same for t²ψ(u/t).
Derivatives thresholded(Vector u, real shape, Vector t) {
  Derivatives d = POTENTIAL::at(u / t, shape);
  return {t * d.slope, d.curvature, t * d.by_shape, t * t * d.value};
}

template <int ROWS, bool ADD>
void multiply_rows(real *out, const long *rows, const real *weights, long step, const real *in,
                   Offsets terms) {
  Vector sums[ROWS][3] = {};
#pragma GCC unroll 2
  for (long t = 0; t < terms.size; t++, weights += step) {
    const Vector *strip = (const Vector *)(in + terms.at[t]);
    for (int r = 0; r < ROWS; r++)
      for (int i = 0; i < 3; i++) sums[r][i] += weights[r] * strip[i];
  }
  for (int r = 0; r < ROWS; r++)
    for (int i = 0; i < 3; i++) {
      Vector &target = vector(out + rows[r] + i * LANES);
      target = ADD ? target + sums[r][i] : sums[r][i];
    }
}

// For each r, write or add Σₜ weights[t][r] · (the strip at in + terms[t]) at out + rows[r].
template <bool ADD>
SHARED void multiply(real *out, Offsets rows, const real *weights,
                                        const real *in, Offsets terms) {
  long r = 0, n = rows.size;
  for (; r + BLOCK <= n; r += BLOCK)
    multiply_rows<BLOCK, ADD>(out, rows.at + r, weights + r, n, in, terms);
  for (; r + 3 <= n; r += 3) multiply_rows<3, ADD>(out, rows.at + r, weights + r, n, in, terms);
  for (; r < n; r++) multiply_rows<1, ADD>(out, rows.at + r, weights + r, n, in, terms);
}

// Add to out, (rows, terms), the inner products of responses and taps over several strips.
SHARED void correlate(real *out, long strips, const real *const *responses,
                                         Offsets rows, const real *const *taps, Offsets terms) {
  for (long k = 0; k < rows.size; k += DOWN)
    for (long t = 0; t < terms.size; t += ACROSS) {
      long a[DOWN], b[ACROSS];  // A block at the end repeats its last row and column.
      for (int r = 0; r < DOWN; r++) a[r] = rows.at[least(k + r, rows.size - 1)];
      for (int i = 0; i < ACROSS; i++) b[i] = terms.at[least(t + i, terms.size - 1)];
      Vector sums[DOWN][ACROSS] = {};
      for (long s = 0; s < strips; s++)
        for (int p = 0; p < STRIP; p += LANES) {
          Vector tap[ACROSS];
          for (int i = 0; i < ACROSS; i++) tap[i] = vector(taps[s] + b[i] + p);
          for (int r = 0; r < DOWN; r++) {
            Vector response = vector(responses[s] + a[r] + p);
            for (int i = 0; i < ACROSS; i++) sums[r][i] += response * tap[i];
          }
        }
      for (int r = 0; r < DOWN; r++)
        for (int i = 0; i < ACROSS; i++)
          if (k + r < rows.size && t + i < terms.size)
            vector(out + ((k + r) * terms.size + t + i) * LANES) += sums[r][i];
    }
}

// The sums and differences of four values. The map is its own adjoint.
void butterfly(Vector (&v)[4]) {
  Vector a = v[0] + v[1], b = v[0] - v[1], c = v[2] + v[3], d = v[2] - v[3];
  v[0] = a + c, v[1] = b + d, v[2] = a - c, v[3] = b - d;
}

// A row of cells for each filter, laid out strip by strip as the responses are.
struct Cells {
  const Job &job;
  long image, filters = (mirrored ? 4 : 1) * job.count;
  long rows = (job.height + 1) / 2, columns = (job.width + 1) / 2;
  Buffer values{round_up(job.width, STRIP) / 2 * filters + LANES};

  Cells(const Job &job, long image, real beyond) : job(job), image(image) {
    for (long i = 0; i < values.size; i++) values[i] = beyond;
  }

  real *of_strip(long left) const { return &values[left / 2 * filters]; }

  // Call visit(place here, place in an array of all cells, count) for the row of pixels y.
  template <class Visit> void runs(long y, Visit visit) const {
    for (long k = 0; k < filters; k++)
      for (long x = 0; x < columns; x += STRIP / 2) {
        long there = ((image * filters + k) * rows + y / 2) * columns + x;
        real *here = &values[x * filters + k * STRIP / 2];
        x + STRIP / 2 <= columns ? visit(here, there, STRIP / 2) : visit(here, there, columns - x);
      }
  }

  SHARED void read(long y, const real *all) const {
    runs(y, [&](real *here, long there, long n) {
      __builtin_memcpy(here, all + there, n * sizeof(real));
    });
  }

  // Write the sums out if the row of pixels y completes them, and start again.
  SHARED void finish(long y, real *all) const {
    if (y % 2 == 0 && y + 1 < job.height) return;
    runs(y, [&](real *here, long there, long n) {
      __builtin_memcpy(all + there, here, n * sizeof(real));
    });
    __builtin_memset(values.data, 0, values.size * sizeof(real));
  }
};

// Where a strip is: in a band's buffer, among all strips, and in its image.
struct Strip {
  long place, number, y, left, width;
  bool last;               // of its row
  const real *thresholds;  // its part of `Cells`, or null

  Derivatives at(Vector u, real shape, long place) const {
    if (!adaptive || !thresholds) return POTENTIAL::at(u, shape);
    return thresholded(u, shape, Pairs::to_pixels(thresholds + place / 2));
  }
};

// Some rows of one image, with a reflected border. Each channel is a plane of a buffer.
struct Band {
  const Job &job;
  long image, top, height;
  long border = job.size / 2, parts = mirrored ? 4 : 1;
  long stride = round_up(job.width, STRIP) + 2 * border;
  long plane = (height + 2 * border) * stride;
  long responses = parts * job.count * STRIP;  // of a strip, by part, kernel and pixel
  long folds = mirrored * job.channels * (border + 1) * (border + 1) * 4 * STRIP;
  long first_tap[5] = {};                                // of each part
  Array<long> taps{job.channels * job.size * job.size};  // where they are in a buffer, or in folds
  Array<long> filters{parts * job.count};                // where the responses are

  SHARED Band(const Job &job, long image, long top, long height)
      : job(job), image(image), top(top), height(height) {
    long side = mirrored ? border + 1 : job.size, t = 0;
    for (long part = 0; part < parts; first_tap[++part] = t)
      for (long c = 0; c < job.channels; c++)
        for (long x = part / 2; x < side; x++)  // An odd part has nothing on its axis.
          for (long y = part % 2; y < side; y++)
            taps[t++] = mirrored ? (((c * side + x) * side + y) * 4 + part) * STRIP
                                     : c * plane + y * stride + x;
    for (long k = 0; k < filters.size; k++) filters[k] = k * STRIP;
  }

  Offsets taps_of(long part) const {
    return {&taps[first_tap[part]], first_tap[part + 1] - first_tap[part]};
  }
  Offsets filters_of(long part) const { return {&filters[part * job.count], job.count}; }

  // Call visit(place in a buffer, place in the images) for every pixel, those of the border too.
  // A mirrored bank repeats the edge's pixel in its border.
  template <class Visit> void pixels(Visit visit) const {
    long shift = mirrored, last = job.width - 1;
    for (long c = 0; c < job.channels; c++)
      for (long y = 0; y < height + 2 * border; y++) {
        long row = top + y - border;
        row = row < 0 ? -row - shift : least(row, 2 * (job.height - 1) + shift - row);
        long here = c * plane + y * stride + border;
        long there = ((image * job.channels + c) * job.height + row) * job.width;
#pragma omp simd
        for (long x = 0; x <= last; x++) visit(here + x, there + x);
        for (long x = 1; x <= border; x++) {
          visit(here - x, there + x - shift);
          visit(here + last + x, there + last - x + shift);
        }
      }
  }

  SHARED void read(Buffer &buffer, const real *images) const {
    pixels([&](long here, long there) { buffer[here] = images[there]; });
  }

  template <class Visit> void strips(Visit visit) const {
    long each = round_up(job.width, STRIP) / STRIP;
    Cells *cells = adaptive && job.thresholds ? new Cells(job, image, 1) : nullptr;
    for (long y = top; y < top + height; y++) {
      if (cells && y % 2 == 0) cells->read(y, job.thresholds);
      for (long s = 0, left = 0; s < each; s++, left += STRIP)
        visit(Strip{(y - top) * stride + left, (image * job.height + y) * each + s, y, left,
                    least(STRIP, job.width - left), s + 1 == each,
                    cells ? cells->of_strip(left) : nullptr});
    }
    delete cells;
  }

  // Call visit(places of four taps that are each other's mirror images, place in the folds).
  template <class Visit> void quartets(Visit visit) const {
    for (long c = 0, fold = 0; c < job.channels; c++)
      for (long x = 0; x <= border; x++)
        for (long y = 0; y <= border; y++, fold += 4 * STRIP)
          for (long p = 0; p < STRIP; p += LANES) {
            long centre = c * plane + border * stride + border + p, down = y * stride;
            long places[] = {centre + x + down, centre + x - down, centre - x + down,
                             centre - x - down};
            visit(places, fold + p);
          }
  }

  // Fill u with the parts of a strip's responses. Return where the taps were found.
  SHARED const real *analyse(real *u, const real *strip, real *folded) const {
    if (mirrored) {
      quartets([&](const long *places, long fold) {
        Vector v[4];
        for (int i = 0; i < 4; i++) v[i] = vector(strip + places[i]);
        butterfly(v);
        for (int i = 0; i < 4; i++) vector(folded + fold + i * STRIP) = v[i];
      });
      strip = folded;
    }
    for (long part = 0; part < parts; part++)
      multiply<false>(u, filters_of(part), job.analysis + first_tap[part] * job.count, strip,
                      taps_of(part));
    return strip;
  }

  // The adjoint of `analyse`, added to a strip. The places in `folded` of no tap must be zero.
  void synthesise(real *strip, const real *u, real *folded) const {
    if (!mirrored) return multiply<true>(strip, taps_of(0), job.synthesis, u, filters_of(0));
    for (long part = 0; part < parts; part++)
      multiply<false>(folded, taps_of(part), job.synthesis + first_tap[part] * job.count, u,
                      filters_of(part));
    quartets([&](const long *places, long fold) {
      Vector v[4];
      for (int i = 0; i < 4; i++) v[i] = vector(folded + fold + i * STRIP);
      butterfly(v);
      for (int i = 0; i < 4; i++) vector(strip + places[i]) += v[i];
    });
  }

  // Call change(u, w, kernel, place) on each vector of responses, given in parts in u and, if BOTH,
  // in w. Responses beyond the image's edge count as zero. What it leaves goes back into parts.
  template <bool BOTH, class Change>
  void respond(real *u, real *w, long width, Change change) const {
    for (long i = width; i < STRIP; i++)
      for (long k = 0; k < filters.size; k++) u[k * STRIP + i] = w[k * STRIP + i] = 0;
    long part = job.count * STRIP;
    for (long k = 0; k < job.count; k++)
      for (long at = k * STRIP; at < (k + 1) * STRIP; at += LANES) {
        if (!mirrored) {
          change(vector(u + at), vector(w + at), k, at);
          continue;
        }
        Vector a[4], b[4];
        for (int i = 0; i < 4; i++) a[i] = vector(u + at + i * part);
        for (int i = 0; i < 4; i++) b[i] = vector(w + at + i * part);
        butterfly(a), butterfly(b);
        for (int i = 0; i < 4; i++) change(a[i], b[i], k, at + i * part);
        butterfly(a), butterfly(b);
        for (int i = 0; i < 4; i++) vector(u + at + i * part) = a[i];
        for (int i = 0; i < 4 * BOTH; i++) vector(w + at + i * part) = b[i];
      }
  }

  // Filter the images, let change(u, kernel, strip, place) act on the responses, and add them
  // back to out, if there is one. Then call done(strip).
  template <class Change, class Done = void (*)(const Strip &)>
  void filter(const real *images, real *out, Change change, Done done = [](const Strip &) {}) const {
    Buffer in(job.channels * plane), sum(in.size), u(responses), folded(folds), unfolded(folds);
    read(in, images);
    strips([&](const Strip &strip) {
      analyse(u.data, &in[strip.place], folded.data);
      respond<false>(u.data, u.data, strip.width,
                     [&](Vector &u, Vector &, long k, long at) { change(u, k, strip, at); });
      if (out) synthesise(&sum[strip.place], u.data, unfolded.data);
      done(strip);
    });
    if (out) pixels([&](long here, long there) { out[there] += sum[here]; });
  }
};

// Call visit(band, share) for every band. Neighbouring bands add to the same rows, so the even ones
// run before the odd ones. Shares are fixed, whichever thread takes them, so results repeat.
template <class Visit> void bands(const Job &job, Visit visit) {
  long rows = job.size < 16 ? 16 : job.size + 1;  // even, so that no cell is cut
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

// Add one band's terms to the three sums that `RidgeSum.slope_derivatives` describes.
void add_slope_derivatives(const Band &band, const real *x, const real *v, real *through_u,
                           real *through_w, real *through_shapes) {
  constexpr long HELD = 16;  // strips at a time: they should stay in the second cache
  const Job &job = band.job;
  long weights = job.count * band.taps.size, held = 0;
  Buffer image(job.channels * band.plane), direction(image.size), by_shape(job.count * LANES);
  Buffer responses(2 * HELD * band.responses), folded(2 * HELD * band.folds);
  Buffer sums(2 * weights * LANES);
  const real *factors[2][HELD], *taps[2][HELD];
  auto flush = [&] {
    for (long i = 0; i < 2; i++)
      for (long part = 0; part < band.parts; part++)
        correlate(&sums[(i * weights + band.first_tap[part] * job.count) * LANES], held, factors[i],
                  band.filters_of(part), taps[i], band.taps_of(part));
    held = 0;
  };
  band.read(image, x);
  band.read(direction, v);
  band.strips([&](const Strip &strip) {
    real *u = &responses[2 * held * band.responses], *w = u + band.responses;
    taps[0][held] = band.analyse(u, &image[strip.place], folded.data + 2 * held * band.folds);
    taps[1][held] =
        band.analyse(w, &direction[strip.place], folded.data + (2 * held + 1) * band.folds);
    band.respond<true>(u, w, strip.width, [&](Vector &u, Vector &w, long k, long at) {
      Derivatives d = strip.at(u, job.shapes[k], at);
      vector(&by_shape[k * LANES]) += d.by_shape * w;
      u = d.curvature * w, w = d.slope;
    });
    factors[0][held] = u, factors[1][held] = w;
    if (++held == HELD) flush();
  });
  if (held) flush();
  auto reduce = [](real *out, const real *lanes, long count) {
    for (long i = 0; i < count; i++) {
      real sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int lane = 0; lane < LANES; lane++) sum += lanes[i * LANES + lane];
      out[i] += sum;
    }
  };
  reduce(through_u, sums.data, weights);
  reduce(through_w, &sums[weights * LANES], weights);
  reduce(through_shapes, by_shape.data, job.count);
}

}  // namespace

extern "C" {

int padded_width(int width) { return round_up(width, STRIP); }

void gradient(const Job &job, const real *x, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(x, out, [&](Vector &u, long k, const Strip &strip, long at) {
      u = strip.at(u, job.shapes[k], at).slope;
    });
  });
}

void curvatures(const Job &job, const real *x, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(x, nullptr, [&](Vector &u, long k, const Strip &strip, long at) {
      vector(out + strip.number * band.responses + at) = strip.at(u, job.shapes[k], at).curvature;
    });
  });
}

void summed_curvatures(const Job &job, const real *x, const real *weights, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(x, nullptr, [&](Vector &u, long k, const Strip &strip, long at) {
      Vector curvature = strip.at(u, job.shapes[k], at).curvature;
      vector(out + strip.number * STRIP + at % STRIP) += weights[k] * curvature;
    });
  });
}

void summed_values(const Job &job, const real *x, const real *weights, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(x, nullptr, [&](Vector &u, long k, const Strip &strip, long at) {
      Vector value = strip.at(u, job.shapes[k], at).value;
      vector(out + strip.number * STRIP + at % STRIP) += weights[k] * value;
    });
  });
}

void hessian_product(const Job &job, const real *v, const real *curvatures, real *out) {
  bands(job, [&](const Band &band, long) {
    band.filter(v, out, [&](Vector &w, long, const Strip &strip, long at) {
      w *= vector(curvatures + strip.number * band.responses + at);
    });
  });
}

#if ADAPTIVE
void squares(const Job &job, const real *x, real *out) {
  bands(job, [&](const Band &band, long) {
    Cells sums(job, band.image, 0);
    band.filter(
        x, nullptr,
        [&](Vector &u, long, const Strip &strip, long at) {
          Pairs::add_to_cells(sums.of_strip(strip.left) + at / 2, u * u);
        },
        [&](const Strip &strip) { strip.last ? sums.finish(strip.y, out) : void(); });
  });
}

void slope_by_thresholds(const Job &job, const real *x, const real *v, const real *gains,
                         real *out) {
  bands(job, [&](const Band &band, long) {
    Cells sums(job, band.image, 0);
    Buffer image(job.channels * band.plane), direction(image.size), folded(band.folds);
    Buffer u(band.responses), w(band.responses);
    band.read(image, x);
    band.read(direction, v);
    band.strips([&](const Strip &strip) {
      band.analyse(u.data, &image[strip.place], folded.data);
      band.analyse(w.data, &direction[strip.place], folded.data);
      band.respond<false>(u.data, w.data, strip.width, [&](Vector &u, Vector &w, long k, long at) {
        Vector ratio = u / Pairs::to_pixels(strip.thresholds + at / 2);
        Derivatives d = POTENTIAL::at(ratio, job.shapes[k]);
        Vector change = gains[k] * w * (d.slope - ratio * d.curvature);
        Pairs::add_to_cells(sums.of_strip(strip.left) + at / 2, change);
      });
      if (strip.last) sums.finish(strip.y, out);
    });
  });
}
#endif

// Each share adds to its own slice of the results.
void slope_derivatives(const Job &job, const real *x, const real *v, real *through_u,
                       real *through_w, real *through_shapes) {
  bands(job, [&](const Band &band, long share) {
    long slice = share * job.count * band.taps.size;
    add_slope_derivatives(band, x, v, through_u + slice, through_w + slice,
                          through_shapes + share * job.count);
  });
}
}
