// The loop of scan.py in C++. It is built once, and serves every model.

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
    AtenTensorHandle row;
    AOTI_TORCH_ERROR_CODE_CHECK(aoti_torch__reinterpret_tensor(
        tensor, row_shape_.size(), row_shape_.data(), strides_.data() + 1, step * strides_[0],
        &row));
    return row;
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

// As linking.py writes it. Two lists follow: the registers of the outputs, and the body.
struct Program {
  int64_t carried, columns, backwards, inputs, registers;
};

inline PyObject* scan(const Program& program, PyObject* capsules) {
  const auto [carried, column_count, backwards, inputs, registers] = program;
  const List outputs(reinterpret_cast<const int64_t*>(&program + 1)), body(outputs.end());
  if (PyList_Size(capsules) != inputs) throw std::runtime_error("the wrong number of inputs");
  Registers held(registers);
  for (int64_t i = 0; i < inputs; i++) {
    held[i].tensor = AtenTensorHandle(PyCapsule_GetPointer(PyList_GetItem(capsules, i), nullptr));
  }
  const int64_t length = held[carried].tensor.size(0);
  std::vector<Column> columns, records;
  for (int64_t i = 0; i < column_count; i++) columns.emplace_back(std::move(held[carried + i].tensor));

  for (int64_t turn = 0; turn < length; turn++) {
    const int64_t step = backwards ? length - 1 - turn : turn;
    for (int64_t i = 0; i < column_count; i++) held[carried + i].tensor = columns[i].read(step);
    held.run(body);
    for (int64_t i = 0; i < carried; i++) held[i] = std::move(held[outputs[i]]);
    for (int64_t i = carried; i < outputs.size(); i++) {
      if (turn == 0) records.push_back(Column::like(held[outputs[i]].tensor, length));
      records[i - carried].write(step, held[outputs[i]].tensor);
    }
    for (int64_t i = inputs; i < registers; i++) held[i] = {};
  }
  PyObject* results = PyList_New(outputs.size());
  for (int64_t i = 0; results && i < outputs.size(); i++) {
    auto& result = i < carried ? held[i].tensor : records[i - carried].tensor;
    PyList_SetItem(results, i, PyCapsule_New(result.release(), nullptr, nullptr));
  }
  return results;
}

}  // namespace pfx

// From a list of capsules that hold tensors to another.
PFX_EXPORT PyObject* pfx_scan(const pfx::Program* program, PyObject* capsules) {
  try {
    return pfx::scan(*program, capsules);
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  } catch (const pfx::PythonError&) {
  }
  return nullptr;
}
