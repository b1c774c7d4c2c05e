// Moves a vector of truth values to and from memory. Torch branches on each one, and the branches
// that a random mask mispredicts cost more than all the rest of a Metropolis move.

namespace pfx {

template <typename Vector, typename... Where>
C10_ALWAYS_INLINE void store(Vector& vector, Where... where) { vector.store(where...); }

template <typename Mask, typename... Source>
C10_ALWAYS_INLINE Mask mask_from(Source... source) { return Mask::from(source...); }

#if defined(CPU_CAPABILITY_AVX2) || defined(CPU_CAPABILITY_AVX512)

constexpr int kLanes = at::vec::Vectorized<float>::size();
typedef int32_t WideLanes __attribute__((vector_size(4 * kLanes)));
typedef int8_t NarrowLanes __attribute__((vector_size(kLanes)));

template <typename Mask>
C10_ALWAYS_INLINE void store_mask(Mask mask, bool* out, int64_t count) {
  WideLanes wide;
  mask.template cast<float, 1>()[0].store(&wide);
  const NarrowLanes narrow = __builtin_convertvector(wide & 1, NarrowLanes);
  std::memcpy(out, &narrow, count);
}

template <typename Element, int Vectors>
C10_ALWAYS_INLINE void store(at::vec::VecMask<Element, Vectors>& mask, bool* out, int64_t count) {
  if constexpr (at::vec::VecMask<Element, Vectors>::size() == kLanes) store_mask(mask, out, count);
  else mask.store(out, count);
}

C10_ALWAYS_INLINE at::vec::VecMask<float, 1> load_mask(const bool* in, int64_t count) {
  NarrowLanes narrow = {};
  std::memcpy(&narrow, in, count);
  const WideLanes wide = __builtin_convertvector(narrow, WideLanes) != 0;
  return at::vec::Vectorized<float>::loadu(&wide);
}

template <typename Mask, typename Bool>
C10_ALWAYS_INLINE Mask mask_from(Bool* in, int64_t count) {
  if constexpr (std::is_same_v<const Bool, const bool>) return load_mask(in, count);
  else return Mask::from(in, count);
}

#endif

}  // namespace pfx
