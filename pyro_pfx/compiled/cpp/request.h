// How the samplers' library is called; samplers.py has the same in ctypes.

#include <cstdint>

namespace pfx {

enum Family : int64_t { kBinomial, kPoisson, kGamma, kLogGamma, kVonMises, kCategorical };

// Contiguous float32 or float64. A parameter of size 1 serves every draw.
struct Operand {
  void* data;
  int64_t size, is_double;
};

struct Request {
  Family family;
  const void* key;  // 64 bits
  int64_t rows;
  Operand result, parameters[2];
};

// Returns false where torch's sampler would raise.
using Sampler = bool (*)(const Request*);

}  // namespace pfx
