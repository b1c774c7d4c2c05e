// The loop of scan.py in C++, around the step that Inductor writes below.

// Frees its inputs, and hands over its outputs.
void take_step(AtenTensorHandle* inputs, AtenTensorHandle* outputs);

namespace pfx {

// A contiguous tensor with one row for each step.
class Column {
 public:
  explicit Column(RAIIAtenTensorHandle tensor) : tensor(std::move(tensor)) {
    row_shape_ = shape(this->tensor);
    row_bytes_ = bytes(this->tensor) / row_shape_[0];
    strides_ = contiguous_strides(row_shape_);
    row_shape_.erase(row_shape_.begin());
  }

  static Column like(AtenTensorHandle row, int64_t length) {
    std::vector<int64_t> sizes = shape(row);
    sizes.insert(sizes.begin(), length);
    AtenTensorHandle tensor;
    AOTI_TORCH_ERROR_CODE_CHECK(aoti_torch_empty_strided(
        sizes.size(), sizes.data(), contiguous_strides(sizes).data(),
        ask(aoti_torch_get_dtype, row), aoti_torch_device_type_cpu(), 0, &tensor));
    return Column(tensor);
  }

  AtenTensorHandle read(int64_t step) const {
    return reinterpret_tensor_wrapper(
        tensor, row_shape_.size(), row_shape_.data(), strides_.data() + 1, step * strides_[0]);
  }

  void write(int64_t step, AtenTensorHandle row) {
    std::copy_n(data(row), row_bytes_, data(tensor) + step * row_bytes_);
  }

  RAIIAtenTensorHandle tensor;

 private:
  static std::vector<int64_t> contiguous_strides(const std::vector<int64_t>& sizes) {
    std::vector<int64_t> strides(sizes.size(), 1);
    for (size_t i = sizes.size() - 1; i > 0; i--) strides[i - 1] = strides[i] * sizes[i];
    return strides;
  }

  std::vector<int64_t> row_shape_, strides_;
  int64_t row_bytes_;
};

// The first input, as inductor.py writes it.
struct Header {
  int64_t carried, columns, backwards, inputs, outputs;
};

}  // namespace pfx

void inductor_entry_impl(AtenTensorHandle* given, AtenTensorHandle* results) {
  using namespace pfx;
  const Header header = *data<Header>(RAIIAtenTensorHandle(given[0]));
  const int64_t first_fixed = header.carried + header.columns;
  auto held = steal_from_raw_handles_to_raii_handles(given + 1, header.inputs);
  const int64_t length = held[header.carried].size(0);

  std::vector<Column> columns, records;
  for (int64_t i = header.carried; i < first_fixed; i++) columns.emplace_back(std::move(held[i]));
  std::vector<AtenTensorHandle> inputs(header.inputs), outputs(header.outputs);
  std::vector<const char*> carry_addresses(header.carried);
  Buffers buffers;

  for (int64_t turn = 0; turn < length; turn++) {
    const int64_t step = header.backwards ? length - 1 - turn : turn;
    for (int64_t i = 0; i < header.inputs; i++) {
      inputs[i] = i < header.carried ? held[i].release()
                  : i < first_fixed  ? columns[i - header.carried].read(step)
                                     : share(held[i]);
    }
    take_step(inputs.data(), outputs.data());
    auto made = steal_from_raw_handles_to_raii_handles(outputs.data(), header.outputs);
    if (PyErr_Occurred() || PyErr_CheckSignals()) return;  // the caller raises it
    if (turn == 0 && !std::all_of(made.begin(), made.end(), is_contiguous)) {
      throw std::runtime_error("a compiled step returned a tensor that is not contiguous");
    }

    for (int64_t i = 0; i < header.carried; i++) {
      held[i] = std::move(made[i]);
      carry_addresses[i] = data(held[i]);
    }
    buffers.protect(carry_addresses);
    for (int64_t i = header.carried; i < header.outputs; i++) {
      if (turn == 0) records.push_back(Column::like(made[i], length));
      records[i - header.carried].write(step, made[i]);
    }
  }
  for (int64_t i = 0; i < header.outputs; i++) {
    results[i] = (i < header.carried ? held[i] : records[i - header.carried].tensor).release();
  }
}

#define aoti_torch_empty_strided(...) pfx::Buffers::active->allocate(__COUNTER__, __VA_ARGS__)
