#include "tools/inspect/exports/flame_graph.h"

#include <sstream>

#include "tools/inspect/exports/html_figures.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect::html {
namespace {

struct Flame {
  std::string name;
  std::string place;
  Holdings bytes{};
  std::vector<Flame> callees{};

  Flame& callee(const std::string& callee_name, const std::string& callee_place) {
    const auto known = std::ranges::find(callees, callee_name, &Flame::name);
    return known != callees.end() ? *known : callees.emplace_back(Flame{callee_name, callee_place});
  }
};

void draw(std::ostream& out, Flame& flame, uint64_t outer) {
  const Holdings& bytes = flame.bytes;
  out << "<div data-bytes=\"" << bytes.gross() << "\" style=\"--share:" << std::fixed
      << 99.999 * static_cast<double>(bytes.gross()) / static_cast<double>(outer) << "%\"><p tabindex=\"0\" class=\""
      << (bytes.saved() * 2 > bytes.gross() ? "stale" : "used") << "\" title=\"" << as_text(flame.place) << "&#10;"
      << size_text(bytes.gross()) << ", " << percent_text(bytes.saved(), bytes.gross()) << " saved\">"
      << as_text(flame.name) << "</p>";
  std::ranges::stable_sort(flame.callees, std::greater{}, [](const Flame& callee) { return callee.bytes.gross(); });
  for (Flame& callee : flame.callees) draw(out, callee, bytes.gross());
  out << "</div>";
}

}  // namespace

std::string flame_graph(std::span<const SiteGroup> groups, StackPrinter& stacks) {
  constexpr size_t kMostStacks = 500;
  constexpr size_t kDeepest = 100;
  Flame root{"all sites", "all sites"};
  for (const SiteGroup& group : groups.first(std::min(groups.size(), kMostStacks))) {
    if (group.bytes.gross() == 0) continue;
    const Frames frames = stacks.shown(stacks.frames(group.largest().stack));
    Flame* flame = &root;
    root.bytes += group.bytes;
    for (size_t depth = std::min(frames.size(), kDeepest); depth-- > 0;) {
      const std::string place = stacks.place(frames[depth]);
      flame = &flame->callee(frames[depth].source.function.empty() ? place : short_name(frames[depth].source.function),
                             place);
      flame->bytes += group.bytes;
    }
  }
  if (root.bytes.gross() == 0) return "<p>No site holds enough to be drawn.</p>";
  std::ostringstream out;
  draw(out, root, root.bytes.gross());
  return R"(<p><input type="search" placeholder="Search functions and files" aria-label="Search the flame graph">
<output>Click a frame to zoom in, and the top one to zoom out.</output></p><div class="flame">)" +
         out.str() + "</div><p class=\"keys\">" + key("stale", "a leak: mostly stale, reused or reclaimed") +
         key("used", "in use, or too young to tell") + "</p>";
}

std::string_view flame_script() {
  return R"js(
const flame = document.querySelector(".flame"), search = document.querySelector("input"), output = document.querySelector("output");
if (flame) {
  const boxes = [...flame.querySelectorAll("div")], hint = output.textContent;
  const zoom = ({target}) => {
    const chosen = target.closest("p")?.parentNode;
    if (chosen) for (const box of boxes) {
      box.classList.toggle("whole", box.contains(chosen));
      box.classList.toggle("aside", !box.contains(chosen) && !chosen.contains(box));
    }
  };
  flame.addEventListener("click", zoom);
  flame.addEventListener("keydown", event => event.key == "Enter" && zoom(event));
  search.addEventListener("input", () => {
    const wanted = search.value.toLowerCase();
    let bytes = 0;
    for (const box of boxes) {
      const found = wanted != "" && box.firstChild.title.split("\n")[0].toLowerCase().includes(wanted);
      if (box.classList.toggle("found", found) && !box.parentNode.closest(".found")) bytes += Number(box.dataset.bytes);
    }
    output.textContent = wanted ? `${(100 * bytes / boxes[0].dataset.bytes).toFixed(1)}% of the bytes match.` : hint;
  });
}
)js";
}

}  // namespace stanch::inspect::html
