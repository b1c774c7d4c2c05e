// Gives each allocation in a piece a buffer that it has had before. Allocating costs more than the
// work of a small step, and fresh pages cost a quarter of a large one.

#include <deque>

namespace pfx {

struct Buffer {
  RAIIAtenTensorHandle tensor;
  const char* start;
  int64_t size;
  int holders = 0;  // the registers whose tensors lie in it
};

class Buffers {
 public:
  void start_piece(size_t piece) {
    if (piece >= by_piece_.size()) by_piece_.resize(piece + 1);
    by_site_ = &by_piece_[piece];
    lent_.clear();
  }

  void lend(Buffer& buffer) { lent_.push_back(&buffer); }

  // `site` numbers the allocations in the source; the rest goes to aoti_torch_empty_strided.
  // It is virtual so that the pieces call the one copy of it, and build none of their own.
  virtual AOTITorchError allocate(
      size_t site, int64_t rank, const int64_t* sizes, const int64_t* strides, int32_t dtype,
      int32_t device, int32_t index, AtenTensorHandle* result) {
    if (site >= by_site_->size()) by_site_->resize(site + 1);
    for (Buffer* buffer : (*by_site_)[site]) {
      if (buffer->holders) continue;
      lend(*buffer);
      return aoti_torch_new_tensor_handle(buffer->tensor, result);
    }
    const auto error = aoti_torch_empty_strided(rank, sizes, strides, dtype, device, index, result);
    if (!error && held_ + bytes(*result) <= kMostBytes) {
      all_.push_back({share(*result), data(*result), ask(aoti_torch_get_storage_size, *result)});
      (*by_site_)[site].push_back(&all_.back());
      lend(all_.back());
      held_ += all_.back().size;
    }
    return error;
  }

  // The buffer in which an output of the last piece lies, if it is one of these.
  Buffer* find(AtenTensorHandle output) const {
    const char* at = data(output);
    for (Buffer* buffer : lent_) {
      if (buffer->start <= at && at < buffer->start + buffer->size) return buffer;
    }
    return nullptr;
  }

 private:
  using BySite = std::vector<std::vector<Buffer*>>;

  // Kept buffers are all alive at once, so their total is bounded.
  static constexpr int64_t kMostBytes = int64_t{1} << 28;

  std::deque<Buffer> all_;
  std::vector<BySite> by_piece_;
  BySite* by_site_ = nullptr;
  std::vector<Buffer*> lent_;
  int64_t held_ = 0;
};

}  // namespace pfx
