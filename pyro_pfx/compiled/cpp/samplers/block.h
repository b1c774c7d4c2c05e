// A block of draws, and the two ways to make them: inversion and rejection. A draw depends only on
// the key, its index and its parameters, and so not on its neighbours or on the number of threads.

namespace pfx {

constexpr int kBlock = 512;
constexpr int kTogether = 4;  // vectors that are inverted at once, to hide each other's waits
constexpr int kRoom = kBlock + kTogether * kLanes;
constexpr uint64_t kGolden = 0x9E3779B97F4A7C15;

// SplitMix64, of Steele, Lea and Flood, "Fast splittable pseudorandom number generators".
template <typename Word>
PFX_INLINE Word mix(Word word) {
  word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9;
  word = (word ^ (word >> 27)) * 0x94D049BB133111EB;
  return word ^ (word >> 31);
}

// One random number for each place in a block.
class Stream {
 public:
  Stream(uint64_t key, uint64_t number, uint64_t first)
      : start_(mix(mix(key) + number * kGolden) + first * kGolden) {}

  // Between 0 and 1, and neither. It has 52 random bits.
  Real uniform(Bits place) const {
    return Real(mix(start_ + place * kGolden) >> 12 | Bits(all(1))) - (1 - 0x1p-53);
  }

 private:
  uint64_t start_;
};

PFX_INLINE Bits places_from(uint64_t first) {
  Bits places = {};
  for (int lane = 0; lane < kLanes; lane++) places[lane] = lane;
  return places + first;
}

PFX_INLINE Mask below(int size, int first) { return Mask(places_from(first)) < size; }

// The draws that still need some work, side by side so that no lane is idle.
template <int Columns>
struct Queue {
  alignas(64) uint64_t place[kRoom];
  alignas(64) double column[Columns][kRoom];
  int size = 0;

  template <typename... Values>
  void add(Mask wanted, Bits places, Values... values) {
    const unsigned lanes = flags(wanted);
    if (!lanes) return;
    int at = 0;
    squeeze(place + size, Real(places), lanes);
    (squeeze(column[at++] + size, values, lanes), ...);
    size += __builtin_popcount(lanes);
  }

  // Fills the lanes past the end with harmless work, whose results go to a spare place.
  int close() {
    for (int at = size; at < size + kTogether * kLanes; at += kLanes) {
      store(place + at, Bits{} + (kRoom - 1));
      for (double* values : column) store(values + at, all(1));
    }
    return std::exchange(size, 0);
  }

  Bits places(int at) const { return load<Bits>(place + at); }
  Real read(int number, int at) const { return load(column[number] + at); }
};

struct Block {
  uint64_t key, first;
  int size;
  alignas(64) double parameter[2][kRoom], result[kRoom];

  Stream stream(uint64_t number) const { return {key, number, first}; }

  void put(const uint64_t* places, Real values) {
    if (places[kLanes - 1] - places[0] == kLanes - 1) return store(result + places[0], values);
    for (int lane = 0; lane < kLanes; lane++) result[places[lane]] = values[lane];
  }
};

// Below this mean a count is drawn by inversion, and from it on by rejection.
constexpr double kLargeMean = 32;
constexpr int kMostTerms = 128;  // a count with a smaller mean has a chance of 1e-37 to be larger
constexpr auto kInverses = [] {  // of 1, 2, 3 and so on
  std::array<double, kMostTerms> inverses{};
  for (int k = 0; k < kMostTerms; k++) inverses[k] = 1. / (k + 1);
  return inverses;
}();

// For counts whose masses follow f(k) = f(k - 1) (a / k - b). The columns are log f(0), a and b.
static void invert(Queue<3>& queue, Block& block) {
  // Rounded masses may sum to a little under 1, and a draw must not run past them.
  constexpr double kReach = 1 - 0x1p-46;
  const Stream stream = block.stream(0);
  for (int at = 0, size = queue.close(); at < size; at += kTogether * kLanes) {
    Real left[kTogether], mass[kTogether], a[kTogether], b[kTogether];
    Bits since[kTogether] = {};  // the terms since `left` turned negative
    for (int i = 0; i < kTogether; i++) {
      const int from = at + i * kLanes;
      mass[i] = exp(queue.read(0, from)), a[i] = queue.read(1, from), b[i] = queue.read(2, from);
      left[i] = stream.uniform(queue.places(from)) * kReach - mass[i];
    }
    int k = 0;
    while (k < kMostTerms) {
      Bits signs = ~Bits{};
      for (int i = 0; i < kTogether; i++) signs &= Bits(left[i]);
      if (flags(Mask(signs) < 0) == (1u << kLanes) - 1) break;
      for (int twice = 0; twice < 2; twice++, k++) {
        for (int i = 0; i < kTogether; i++) {
          since[i] += Bits(left[i]) >> 63;
          mass[i] *= a[i] * kInverses[k] - b[i];
          left[i] -= mass[i];
        }
      }
    }
    for (int i = 0; i < kTogether; i++) {
      const Real count = Real((k - since[i]) | Bits(all(0x1p52))) - 0x1p52;
      block.put(queue.place + at + i * kLanes, count);
    }
  }
}

// A proposal, whether a cheap test has accepted it, and what the full test needs otherwise.
struct Trial {
  Real value;
  Mask is_accepted;
  Real height;
};

// `Method` is made from the two columns, and has `propose(uniform)` and `accepts(value, height)`.
template <typename Method>
static void reject(Queue<2>& pending, Block& block) {
  Queue<4> doubtful;
  for (uint64_t round = 1; pending.size; round++) {
    const Stream streams[] = {
        block.stream(3 * round), block.stream(3 * round + 1), block.stream(3 * round + 2)};
    for (int at = 0, size = pending.close(); at < size; at += kLanes) {
      const Bits places = pending.places(at);
      const Real first = pending.read(0, at), second = pending.read(1, at);
      const auto uniform = [&](int number) { return streams[number].uniform(places); };
      const Trial trial = Method(first, second).propose(uniform);
      block.put(pending.place + at, trial.value);
      const Mask is_open = below(size, at) & ~trial.is_accepted;
      doubtful.add(is_open, places, first, second, trial.value, trial.height);
    }
    for (int at = 0, size = doubtful.close(); at < size; at += kLanes) {
      const Real first = doubtful.read(0, at), second = doubtful.read(1, at);
      const Mask kept = Method(first, second).accepts(doubtful.read(2, at), doubtful.read(3, at));
      pending.add(below(size, at) & ~kept, doubtful.places(at), first, second);
    }
  }
}

}  // namespace pfx
