// Binomial and Poisson draws. Large means use Hörmann's transformed rejection, from "The generation
// of binomial random variates" and "The transformed rejection method for generating Poisson random
// variables". The full tests are written in ratios, so that they keep their digits at any mean.

namespace pfx {

// What Stirling's formula leaves of ln Γ(x). It is rough only at counts too rare ever to be drawn.
PFX_INLINE Real stirling_rest(Real x) {
  const Real inverse = 1 / x;
  return inverse * polynomial(inverse * inverse, 1 / 1188., -1 / 1680., 1 / 1260., -1 / 360., 1 / 12.);
}

// The hat that both methods share. A trial's height is a uniform draw times the hat's density.
template <typename Uniform>
PFX_INLINE Trial under_hat(Real a, Real b, Real centre, Real sure, Uniform uniform) {
  const Real u = uniform(0) - .5, v = uniform(1), edge = .5 - abs(u), steep = a / edge;
  const Real count = floor((2 * steep + b) * u + centre);
  return {count, (edge >= .07) & (v <= sure), v * edge / (steep + b * edge)};
}

struct Binomial {
  Real n, p, spread, b;

  Binomial(Real n, Real p) : n(n), p(p), spread(sqrt(n * p * (1 - p))), b(1.15 + 2.53 * spread) {}

  template <typename Uniform>
  Trial propose(Uniform uniform) const {
    return under_hat(-.0873 + .0248 * b + .01 * p, b, n * p + .5, .92 - 4.2 / b, uniform);
  }

  Mask accepts(Real k, Real height) const {
    const Real mode = floor((n + 1) * p), gap = k - mode, won = mode + 1, lost = n - mode + 1;
    const Real odds = (1 - p) * won;
    const Real rest = stirling_rest(won) + stirling_rest(lost) - stirling_rest(won + gap) -
                      stirling_rest(lost - gap);
    const Real over_mode = gap * log_growth(odds, p * lost - odds) -
                           (k + .5) * log_growth(won, gap) -
                           (n - k + .5) * log_growth(lost, -gap) + rest;
    return (k >= 0) & (k <= n) & (log(height * (2.83 + 5.1 / b) * spread) <= over_mode);
  }
};

struct Poisson {
  Real rate, b;

  Poisson(Real rate, Real) : rate(rate), b(.931 + 2.53 * sqrt(rate)) {}

  template <typename Uniform>
  Trial propose(Uniform uniform) const {
    // With the usual shift of .43 the hat lies up to 0.4 % below the masses.
    return under_hat(-.059 + .02483 * b, b, rate + .445, .9277 - 3.6224 / (b - 2), uniform);
  }

  Mask accepts(Real k, Real height) const {
    const Real x = k + 1, scale = (1.1239 + 1.1328 / (b - 3.4)) * sqrt(2 * kPi * x);
    const Real bound = x - rate - k * log_growth(rate, x - rate) - stirling_rest(x);
    return (k >= 0) & (log(height * scale) <= bound);
  }
};

// As torch does, it takes a chance beyond 0 or 1 for that bound, and a negative total for 0.
static void draw_binomial(Block& block) {
  Queue<3> small;
  Queue<2> large;
  Real last = {}, odds = {}, log_failure = {};  // often all particles have the same chance
  for (int at = 0; at < block.size; at += kLanes) {
    const Real n = floor(load(block.parameter[0] + at)), given = load(block.parameter[1] + at);
    const Real p = given > .5 ? 1 - given : given;  // the rarer outcome is counted
    const Mask is_valid = (n < kInfinity) & (p == p);
    const Mask is_random = below(block.size, at) & is_valid & (n > 0) & (p > 0);
    const Mask is_small = is_random & (n * p < kLargeMean);
    store(block.result + at, is_valid ? all(0) : all(kNaN));
    large.add(is_random & ~is_small, places_from(at), n, p);
    if (!flags(is_small)) continue;
    if (flags(p != last)) last = p, odds = p / (1 - p), log_failure = log_growth(all(1), -p);
    small.add(is_small, places_from(at), n * log_failure, (n + 1) * odds, odds);
  }
  invert(small, block);
  reject<Binomial>(large, block);
  for (int at = 0; at < block.size; at += kLanes) {
    const Real n = larger(floor(load(block.parameter[0] + at)), 0), rarer = load(block.result + at);
    store(block.result + at, load(block.parameter[1] + at) > .5 ? n - rarer : rarer);
  }
}

static void draw_poisson(Block& block) {
  Queue<3> small;
  Queue<2> large;
  for (int at = 0; at < block.size; at += kLanes) {
    const Real rate = load(block.parameter[0] + at);
    const Mask is_random = below(block.size, at) & (rate > 0) & (rate < kInfinity);
    store(block.result + at, rate >= 0 ? rate : all(kNaN));
    small.add(is_random & (rate < kLargeMean), places_from(at), -rate, rate, all(0));
    large.add(is_random & (rate >= kLargeMean), places_from(at), rate, rate);
  }
  invert(small, block);
  reject<Poisson>(large, block);
}

}  // namespace pfx
