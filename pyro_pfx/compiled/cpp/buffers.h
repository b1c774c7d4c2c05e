// Gives each allocation in a step the buffer that it had in the step before. Allocating costs more
// than the work of a small step, and fresh pages cost a quarter of a large one.

namespace pfx {

class Buffers {
 public:
  static inline thread_local Buffers* active = nullptr;

  Buffers() : outer_(std::exchange(active, this)) {}
  ~Buffers() { active = outer_; }

  // `site` numbers the allocations in the source; the rest goes to aoti_torch_empty_strided.
  AOTITorchError allocate(
      size_t site, int64_t rank, const int64_t* sizes, const int64_t* strides, int32_t dtype,
      int32_t device, int32_t index, AtenTensorHandle* result) {
    if (site >= slots_.size()) slots_.resize(site + 1);
    Buffer& buffer = slots_[site].next;
    if (buffer.tensor.get()) return aoti_torch_new_tensor_handle(buffer.tensor, result);
    const auto error = aoti_torch_empty_strided(rank, sizes, strides, dtype, device, index, result);
    if (!error && held_ + bytes(*result) <= kMostBytes) {
      buffer = {share(*result), data(*result), ask(aoti_torch_get_storage_size, *result)};
      held_ += buffer.size;
    }
    return error;
  }

  // Keeps the next step from overwriting the tensors that it will read.
  void protect(const std::vector<const char*>& addresses) {
    for (Slot& slot : slots_) {
      if (!slot.next.holds_any(addresses)) continue;
      std::swap(slot.next, slot.resting);
      if (slot.next.holds_any(addresses)) held_ -= std::exchange(slot.next, Buffer()).size;
    }
  }

 private:
  // Kept buffers are all alive at once, so their total is bounded.
  static constexpr int64_t kMostBytes = int64_t{1} << 28;

  struct Buffer {
    RAIIAtenTensorHandle tensor;
    const char* start = nullptr;
    int64_t size = 0;

    bool holds_any(const std::vector<const char*>& addresses) const {
      const auto is_inside = [&](const char* at) { return start <= at && at < start + size; };
      return std::any_of(addresses.begin(), addresses.end(), is_inside);
    }
  };
  struct Slot {
    Buffer next, resting;
  };

  Buffers* outer_;
  std::vector<Slot> slots_;
  int64_t held_ = 0;
};

}  // namespace pfx
