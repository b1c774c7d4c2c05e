// The entry point of the samplers' library: splits a request into blocks, and those among threads.

namespace pfx {

template <typename Element>
static void widen(const Operand& operand, const Block& block, double* to) {
  const Element* from = static_cast<const Element*>(operand.data);
  if (operand.size == 1) {
    for (int at = 0; at < block.size; at += kLanes) store(to + at, all(*from));
  } else {
#pragma omp simd
    for (int at = 0; at < block.size; at++) to[at] = from[block.first + at];
  }
  store(to + block.size, all(1));
}

// A gamma draw is never rounded to zero, as in torch.
template <typename Element>
static void narrow(const Request& request, const Block& block) {
  const double least = request.family == kGamma ? std::numeric_limits<Element>::min() : -kInfinity;
  Element* to = static_cast<Element*>(request.result.data) + block.first;
#pragma omp simd
  for (int at = 0; at < block.size; at++) {
    to[at] = block.result[at] < least ? least : block.result[at];
  }
}

// The parameter has a row of weights for each row of the result, which is int64.
template <typename Weight>
static bool draw_categorical(const Request& request, Block& block) {
  const int64_t count = request.parameters[0].size / request.rows;
  const int64_t per_row = request.result.size / request.rows;
  const Stream stream = block.stream(0);
  for (int at = 0; at < block.size; at += kLanes) {
    store(block.result + at, stream.uniform(places_from(at)));
  }
  int64_t* chosen = static_cast<int64_t*>(request.result.data) + block.first;
  std::vector<double> ends(count);
  bool is_valid = true;
  int64_t row = block.first / per_row;
  for (int at = 0; at < block.size; row++) {
    const Weight* weights = static_cast<const Weight*>(request.parameters[0].data) + row * count;
    double total = 0;
    for (int64_t i = 0; i < count; i++) is_valid &= weights[i] >= 0, ends[i] = total += weights[i];
    is_valid &= total > 0 && total < kInfinity;
    for (; at < block.size && int64_t(block.first) + at < (row + 1) * per_row; at++) {
      const double point = block.result[at] * total;
      int64_t found = 0;  // by halving, without a branch to mispredict
      for (int64_t left = count; left > 1; left -= left / 2) {
        found += (ends[found + left / 2 - 1] <= point) * (left / 2);
      }
      chosen[at] = found;
    }
  }
  return is_valid;
}

static bool draw_block(const Request& request, Block& block) {
  if (request.family == kCategorical) {
    const bool is_double = request.parameters[0].is_double;
    return (is_double ? draw_categorical<double> : draw_categorical<float>)(request, block);
  }
  for (int i = 0; i < 2 && request.parameters[i].data; i++) {
    const Operand& given = request.parameters[i];
    (given.is_double ? widen<double> : widen<float>)(given, block, block.parameter[i]);
  }
  constexpr void (*by_family[])(Block&) = {
      draw_binomial, draw_poisson, draw_gamma<false>, draw_gamma<true>, draw_von_mises};
  by_family[request.family](block);
  (request.result.is_double ? narrow<double> : narrow<float>)(request, block);
  return true;
}

}  // namespace pfx

PFX_EXPORT bool pfx_draw(const pfx::Request* request) {
  using namespace pfx;
  const int64_t size = request->result.size, blocks = (size + kBlock - 1) / kBlock;
  bool is_valid = true;
#pragma omp parallel for schedule(static) reduction(& : is_valid) if (blocks > 1)
  for (int64_t number = 0; number < blocks; number++) {
    Block block;
    std::memcpy(&block.key, request->key, sizeof block.key);
    block.first = number * kBlock;
    block.size = std::min<int64_t>(kBlock, size - block.first);
    is_valid &= draw_block(*request, block);
  }
  return is_valid;
}
