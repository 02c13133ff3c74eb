// Light or dark: as the reader last chose, or else as the system says.

import { byId } from "./dom.js";

const THEME_KEY = "winunwind-theme";

/**
 * A sandboxed page has no storage, and then the choice lasts only while it is open.
 * @param {(storage: Storage) => unknown} action
 */
function withStorage(action) {
  try {
    return action(localStorage);
  } catch {
    return undefined;
  }
}

export function setUpTheme() {
  const toggle = byId("theme");
  let isDark = matchMedia("(prefers-color-scheme: dark)").matches;
  /** @param {unknown} theme */
  const apply = (theme) => {
    if (theme === "dark" || theme === "light") {
      document.documentElement.style.colorScheme = theme;
      isDark = theme === "dark";
    }
    toggle.replaceChildren(isDark ? "Light" : "Dark");
  };
  toggle.addEventListener("click", () => {
    const theme = isDark ? "light" : "dark";
    withStorage((storage) => storage.setItem(THEME_KEY, theme));
    apply(theme);
  });
  apply(withStorage((storage) => storage.getItem(THEME_KEY)));
}
