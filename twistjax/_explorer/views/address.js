// Keeps the design after the # of the address. `value` is what the user has opened, and `shown` what the page is at.
export function render({ model }) {
  const tell = () => (model.value = [Date.now(), location.hash.slice(1)]);
  model.on("shown", () => history.replaceState(null, "", model.shown ? `#${model.shown}` : location.pathname));
  addEventListener("hashchange", tell);
  setTimeout(tell, 100); // changes that are made while the page is being built would be lost
}
