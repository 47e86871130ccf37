// The belief propagation of phy/fec/propagation.py, which explains it. The lanes take a row's Z checks.
#include "functions.h"

namespace propagation {

enum { LLR, MESSAGES, COLUMNS, SHIFTS, DEGREES, OFFSET, POSTERIOR, SAID };
enum { ITERATIONS, LAYERED, LARGEST_DEGREE };

template <class T>
INLINE void add_to(T* to, const T* from, Index count) {
  Index z = 0;
  for (; z + LANES<T> <= count; z += LANES<T>) write(to + z, read(to + z) + read(from + z));
  for (; z < count; z++) to[z] += from[z];
}

// Both rules turn `count` vectors of incoming LLRs for each edge into the outgoing ones, in place.
template <class T>
void sum_product(Vector<T>* edges, Index degree, Index count, Vector<T>* before) {
  for (Index i = 0; i < degree * count; i++) {
    const Vector<T> small = power_of_two(at_least(absolute(edges[i]) * T(-LOG2_E), T(-100)));
    edges[i] = flip_sign((small - 1) / (small + 1), edges[i]);
  }
  for (Index z = 0; z < count; z++) {
    Vector<T> product = splat(T(1));
    for (Index e = 0; e < degree; e++) before[e] = product, product *= edges[e * count + z];
    product = splat(T(1));
    for (Index e = degree - 1; e >= 0; e--) {
      const Vector<T> others = at_most(at_least(before[e] * product, T(-0.999999)), T(0.999999));
      product *= edges[e * count + z];
      edges[e * count + z] = (1 - others) / (1 + others);
    }
  }
  for (Index i = 0; i < degree * count; i++) edges[i] = logarithm(edges[i]);
}

template <class T>
void offset_min_sum(Vector<T>* edges, Index degree, Index count, T offset) {
  for (Index z = 0; z < count; z++) {
    Vector<T> least = splat(T(INFINITY)), second = least, sign = splat(T(degree % 2 ? 1 : -1));
    for (Index e = 0; e < degree; e++) {
      const Vector<T> x = edges[e * count + z], size = absolute(x);
      second = smaller(second, larger(least, size)), least = smaller(least, size), sign = flip_sign(sign, x);
    }
    for (Index e = 0; e < degree; e++) {
      const Vector<T> x = edges[e * count + z], others = absolute(x) == least ? second : least;
      edges[e * count + z] = flip_sign(at_most(at_least(others - offset, T(0)), T(14.5)), flip_sign(-sign, x));
    }
  }
}

template <class T>
int propagate(const Array* arrays, const Index* options, int threads) {
  const Index lifting = arrays[LLR].size[2], length = arrays[LLR].size[1] * lifting;
  const Index edges = arrays[MESSAGES].size[1], count = ceil_div(lifting, LANES<T>), widest = options[LARGEST_DEGREE];
  const Index *columns = arrays[COLUMNS].at<Index>(), *shifts = arrays[SHIFTS].at<Index>();
  const size_t bytes = ((edges + widest) * count + widest) * VECTOR_BYTES + length * sizeof(T);

  return parallel(arrays[LLR].size[0], threads, bytes, [&](Index word, void* memory) {
    Vector<T>*said = static_cast<Vector<T>*>(memory), *row = said + edges * count, *spare = row + widest * count;
    T* posterior = arrays[POSTERIOR].at<T>(word);
    T* heard = options[LAYERED] ? posterior : reinterpret_cast<T*>(spare + widest);
    auto tell_bits = [&](Index edge, const Vector<T>* change) {
      const T* by_check = reinterpret_cast<const T*>(change);
      T* bits = posterior + columns[edge] * lifting;
      add_to(bits + shifts[edge], by_check, lifting - shifts[edge]);
      add_to(bits, by_check + lifting - shifts[edge], shifts[edge]);
    };

    std::memcpy(posterior, arrays[LLR].at<T>(word), length * sizeof(T));
    for (Index edge = 0; edge < edges; edge++) {
      said[(edge + 1) * count - 1] = Vector<T>{};
      std::memcpy(said + edge * count, arrays[MESSAGES].at<T>(word, edge), lifting * sizeof(T));
      tell_bits(edge, said + edge * count);
    }
    for (Index iteration = 0; iteration < options[ITERATIONS]; iteration++) {
      if (heard != posterior) std::memcpy(heard, posterior, length * sizeof(T));
      for (Index check = 0, first = 0; check < arrays[DEGREES].size[0]; check++) {
        const Index degree = *arrays[DEGREES].at<Index>(check);
        Vector<T>* old = said + first * count;
        for (Index e = 0; e < degree; e++) {
          const T* bits = heard + columns[first + e] * lifting;
          const Index shift = shifts[first + e];
          T* by_check = reinterpret_cast<T*>(row + e * count);
          row[(e + 1) * count - 1] = Vector<T>{};
          std::memcpy(by_check, bits + shift, (lifting - shift) * sizeof(T));
          std::memcpy(by_check + lifting - shift, bits, shift * sizeof(T));
        }
        for (Index i = 0; i < degree * count; i++) row[i] -= old[i];
        if (arrays[OFFSET]) offset_min_sum(row, degree, count, *arrays[OFFSET].at<T>());
        else sum_product<T>(row, degree, count, spare);
        for (Index i = 0; i < degree * count; i++) {
          const Vector<T> now = row[i];
          row[i] = now - old[i], old[i] = now;
        }
        for (Index e = 0; e < degree; e++) tell_bits(first + e, row + e * count);
        first += degree;
      }
    }
    for (Index edge = 0; edge < edges; edge++)
      std::memcpy(arrays[SAID].at<T>(word, edge), said + edge * count, lifting * sizeof(T));
  });
}

KERNEL(propagate)

}  // namespace propagation
