#include "policies/development/training/rows.h"

#include "policies/heap/heap.h"

namespace stanch {
namespace {

constexpr size_t kFieldSize = 512 * kKiB;

size_t table_size(PageRange range) { return range.pages() * sizeof(void*); }

}  // namespace

Rows::Field* Rows::make_field(size_t bytes) {
  arena::Owned<Field> field(arena::create<Field>());
  const Span* span = field ? heap->lend(bytes, Span::Use::kSlabs, static_cast<Region*>(field.get())) : nullptr;
  if (span == nullptr) return nullptr;
  field->range = span->run.range;
  field->by_page = static_cast<Slab**>(arena::allocate(table_size(field->range)));
  if (field->by_page != nullptr && sys::advise(field->range, MADV_POPULATE_WRITE) && wires_.cover(field->range))
    return field.release();
  release_if_empty(*field.release());
  return nullptr;
}

void Rows::release_if_empty(Field& field) {
  if (field.rows != 0 || &field == current_) return;
  wires_.uncover(field.range);
  heap->take_back(*span_of(field.range.begin));
  arena::release(field.by_page, table_size(field.range));
  arena::destroy(&field);
}

Row* Rows::make(size_t bytes, size_t slot_size) {
  if (current_ == nullptr || current_->used + bytes > current_->range.size) {
    Field* old = std::exchange(current_, make_field(std::max(kFieldSize, round_up(bytes, kBlockSize))));
    if (old != nullptr) release_if_empty(*old);
  }
  arena::Owned<Row> row(current_ != nullptr ? arena::create<Row>() : nullptr);
  if (!row) return nullptr;
  row->slots = static_cast<uint32_t>(bytes / slot_size);
  row->records = static_cast<Record*>(arena::allocate(row->slots * sizeof(Record)));
  if (row->records == nullptr) return nullptr;
  row->range = {current_->range.begin + current_->used, bytes};
  row->begin = row->range.begin;
  row->slot_size = slot_size;
  row->style = Slab::Style::kWatched;
  std::fill_n(current_->by_page + current_->used / kPageSize, row->range.pages(), row.get());
  current_->used += bytes;
  ++current_->rows;
  return row.release();
}

void Rows::destroy(Row& row) {
  auto& field = static_cast<Field&>(*static_cast<Region*>(span_of(row.begin)->tenant));
  std::fill_n(field.by_page + (row.begin - field.range.begin) / kPageSize, row.range.pages(), nullptr);
  sys::advise(row.range, MADV_DONTNEED);
  arena::release(row.records, row.slots * sizeof(Record));
  arena::destroy(&row);
  --field.rows;
  release_if_empty(field);
}

}  // namespace stanch
