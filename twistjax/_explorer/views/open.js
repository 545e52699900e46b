// A button that sends a file's name and its first `limit` bytes. More could break the connection.
export function render({ model }) {
  const label = document.createElement("label"), input = document.createElement("input");
  Object.assign(input, { type: "file", className: "hidden" });
  Object.assign(label, { className: "button", title: "Open a vehicle file, as `twistjax init` writes it." });
  label.append("Open a vehicle file", input);
  input.onchange = async () => {
    const [file] = input.files;
    if (!file) return;
    const bytes = new Uint8Array(await file.slice(0, model.limit).arrayBuffer());
    model.value = [Date.now(), file.name, btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""))];
    input.value = ""; // so that the same file can be opened again
  };
  return label;
}
