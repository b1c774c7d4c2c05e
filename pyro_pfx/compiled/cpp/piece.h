// What the C++ that Inductor writes for a piece is built with.

// Its entry point only calls others. Optimising a long one would take most of a build.
#if defined(__GNUC__) && !defined(__clang__)
#define PFX_PIECE PFX_EXPORT __attribute__((optimize("O0")))
#else
#define PFX_PIECE PFX_EXPORT
#endif

#define aoti_torch_empty_strided(...) pfx_buffers.allocate(__COUNTER__, __VA_ARGS__)

namespace pfx {

static Sampler samplers;  // the entry point of their own library

static Operand operand(AtenTensorHandle tensor) {
  return {data(tensor), ask(aoti_torch_get_numel, tensor), is_double(tensor)};
}

template <typename... Tensors>
static AOTITorchError draw(
    Family family, AtenTensorHandle result, AtenTensorHandle key, const Tensors&... parameters) {
  const int64_t rows = ask(aoti_torch_get_dim, result) ? ask(aoti_torch_get_sizes, result)[0] : 1;
  const Request request{family, data(key), rows, operand(result), {operand(parameters)...}};
  if (!samplers(&request)) throw std::runtime_error("invalid probabilities in a draw");
  return AOTI_TORCH_SUCCESS;
}

}  // namespace pfx

PFX_EXPORT void pfx_draw_with(pfx::Sampler samplers) { pfx::samplers = samplers; }

// Inductor calls a function under its own name only if that has this prefix.
template <int family, typename... Tensors>
static AOTITorchError aoti_torch_pfx_draw(const Tensors&... tensors) {
  return pfx::draw(pfx::Family(family), tensors...);
}
