// All that the page shows is in its address, so that a reload, Back and a copied link all agree:
// `#SECTION?QUERY`, `#finding-ID?QUERY` or `#finding-ID/LINE?QUERY`.

/**
 * @param {string} target
 * @param {URLSearchParams} query
 */
export function addressOf(target, query) {
  return String(query) ? `#${target}?${query}` : `#${target}`;
}

export function readAddress() {
  const [, target = "", query] = location.hash.match(/^#([^?]*)(?:\?(.*))?$/s) ?? [];
  const [, id, line] = target.match(/^finding-([^/]*)(?:\/(\d+))?/) ?? [];
  const position = line === undefined ? undefined : Number(line);
  return { target, id, position, query: new URLSearchParams(query) };
}

/**
 * Changes the address, and adds no step for Back to go through.
 * @param {string} target
 * @param {URLSearchParams} query
 */
export function replaceAddress(target, query) {
  try {
    history.replaceState(null, "", addressOf(target, query));
  } catch {
    // Browsers refuse this when it comes too often, as from a key that is held down.
  }
}
