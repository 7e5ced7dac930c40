// What the viewer looks at is kept in the address: #LANE, #LANE/TAB or #LANE/found/TEXT.

const TABS = ["live", "failed", "missed", "shed", "workers", "found"];

export function address() {
  const [lane, tab, ...text] = location.hash.slice(1).split("/");
  return { lane, tab: TABS.includes(tab) ? tab : "", text: decoded(text.join("/")) };
}

export const linkTo = (lane, tab = "") => `#${lane}${tab && `/${tab}`}`;

export const linkToSearch = (lane, text) => `#${lane}/found/${encodeURIComponent(text)}`;

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
