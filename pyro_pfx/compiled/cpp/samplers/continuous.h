// Gamma and von Mises draws.

namespace pfx {

// Marsaglia and Tsang, "A simple method for generating gamma variables". For a shape of d + 1/3,
// at least 1, it accepts a normal x such that d (1 + x / sqrt(9 d))³ is the draw.
struct Gamma {
  Real d;

  Gamma(Real d, Real) : d(d) {}

  template <typename Uniform>
  Trial propose(Uniform uniform) const {
    const Real x = sqrt(-2 * log(uniform(0))) * sin_pi(uniform(1) - .5), u = uniform(2);
    return {x, u < 1 - .0331 * (x * x) * (x * x), u};
  }

  Mask accepts(Real x, Real u) const {
    const Real w = x / sqrt(9 * d);
    return (w > -1) & (log(u) < x * x / 2 + d * (3 * log_growth(all(1), w) - w * (3 + w * (3 + w))));
  }
};

// A shape below 1 is raised by 1, and the draw multiplied by a uniform to the power 1 / shape.
template <bool AsLogarithm>
static void draw_gamma(Block& block) {
  const auto d_of = [](Real shape) { return (shape < 1 ? shape + 1 : shape) - 1 / 3.; };
  Queue<2> pending;
  for (int at = 0; at < block.size; at += kLanes) {
    const Real shape = load(block.parameter[0] + at);
    store(block.result + at, shape >= 0 ? all(0) : all(kNaN));
    pending.add(below(block.size, at) & (shape >= 0), places_from(at), d_of(shape), shape);
  }
  reject<Gamma>(pending, block);
  const Stream stream = block.stream(0);
  for (int at = 0; at < block.size; at += kLanes) {
    const Real shape = load(block.parameter[0] + at), d = d_of(shape);
    const Real root = 1 + load(block.result + at) / sqrt(9 * d);
    Real value = d * root * root * root;
    if (AsLogarithm) value = value < kInfinity ? log(value) : value;
    if (flags(shape < 1)) {
      const Real shrink = shape < 1 ? log(stream.uniform(places_from(at))) / abs(shape) : all(0);
      value = AsLogarithm ? value + shrink : value * exp(shrink);
    }
    store(block.result + at, value);
  }
}

// Best and Fisher, "Efficient simulation of the von Mises distribution", with the wrapped Cauchy
// proposal drawn as the tangent of half the angle. That keeps its digits at any concentration.
struct VonMises {
  Real twice, least;  // twice the concentration, and the least value of their c

  VonMises(Real kappa, Real)
      : twice(2 * kappa), least(.5 + .5 / (sqrt(1 + twice * twice) + twice)) {}

  Real c(Real tangent) const { return least + twice * tangent * tangent / (1 + tangent * tangent); }

  template <typename Uniform>
  Trial propose(Uniform uniform) const {
    const Real turn = uniform(0) - .5, u = uniform(1);
    const Real tangent = sqrt(least / (least + twice)) * sin_pi(turn) / sin_pi(.5 - abs(turn));
    return {tangent, u < c(tangent) * (2 - c(tangent)), u};
  }

  Mask accepts(Real tangent, Real u) const { return u <= c(tangent) * exp(1 - c(tangent)); }
};

// Gives the tangent of half the angle.
static void draw_von_mises(Block& block) {
  Queue<2> pending;
  for (int at = 0; at < block.size; at += kLanes) {
    const Real kappa = load(block.parameter[0] + at);
    store(block.result + at, kappa >= 0 ? all(0) : all(kNaN));
    pending.add(below(block.size, at) & (kappa >= 0) & (kappa < 1e300), places_from(at), kappa, kappa);
  }
  reject<VonMises>(pending, block);
}

}  // namespace pfx
