// Runs the calls and loops of routine.py, which also says how they are encoded.

namespace pfx {

// A piece has raised in Python, and the caller passes that on.
struct PythonError {};

// The numbers that follow their own count in a program.
class List {
 public:
  explicit List(const int64_t* count) : count_(count) {}
  int64_t size() const { return *count_; }
  int64_t operator[](int64_t at) const { return begin()[at]; }
  const int64_t* begin() const { return count_ + 1; }
  const int64_t* end() const { return begin() + size(); }

 private:
  const int64_t* count_;
};

class Registers {
 public:
  struct Release {
    void operator()(Buffer* buffer) const { buffer->holders--; }
  };
  // A tensor, whose buffer is not given out again for as long as this lives.
  struct Value {
    RAIIAtenTensorHandle tensor;
    std::unique_ptr<Buffer, Release> hold;
  };

  explicit Registers(size_t count) : values_(count) {}

  Value& operator[](size_t number) { return values_[number]; }

  void run(List body) {
    for (const int64_t* at = body.begin(); at != body.end();) {
      if (at[0] == kLoop) {
        const List turn(at + 2);
        while (*data<bool>(values_[at[1]].tensor)) run(turn);
        at = turn.end();
      } else {
        const List inputs(at + 2), outputs(inputs.end()), spent(outputs.end());
        buffers_.start_piece(at[0]);
        call(reinterpret_cast<Piece>(at[1]), inputs, outputs, spent);
        at = spent.end();
      }
    }
  }

 private:
  // Frees its inputs, and hands over its outputs.
  using Piece = void (*)(Buffers&, AtenTensorHandle* inputs, AtenTensorHandle* outputs);
  static constexpr int64_t kLoop = -1;

  void call(Piece piece, List inputs, List outputs, List spent) {
    given_.clear();
    for (auto number : inputs) {
      given_.push_back(share(values_[number].tensor));
      if (values_[number].hold) buffers_.lend(*values_[number].hold);
    }
    for (auto number : spent) values_[number].tensor.reset();
    made_.assign(outputs.size(), nullptr);
    piece(buffers_, given_.data(), made_.data());
    for (auto number : spent) values_[number].hold.reset();
    auto made = made_.begin();
    for (auto number : outputs) {  // Inductor gives equal outputs the very same handle
      const bool is_taken = *made && std::find(made_.begin(), made, *made) != made;
      values_[number].tensor = is_taken ? share(*made) : *made;
      made++;
    }
    if (PyErr_Occurred() || PyErr_CheckSignals()) throw PythonError();
    for (auto number : outputs) protect(values_[number]);
  }

  void protect(Value& output) {
    if (!is_contiguous(output.tensor)) {
      throw std::runtime_error("a compiled piece returned a tensor that is not contiguous");
    }
    output.hold.reset(buffers_.find(output.tensor));
    if (output.hold) output.hold->holders++;
  }

  Buffers buffers_;  // which outlive the values
  std::vector<Value> values_;
  std::vector<AtenTensorHandle> given_, made_;
};

}  // namespace pfx
