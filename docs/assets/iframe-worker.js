// The theme searches in a web worker, which a browser refuses to start for a page that is opened as a file.
// There, this runs the same script in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      this.inner = frame.contentWindow;
      this.inner.postMessage = (data) => setTimeout(() => this.onmessage?.({ data }));
      const script = this.inner.document.createElement("script");
      this.loaded = new Promise((resolve) => script.addEventListener("load", resolve));
      script.src = url;
      this.inner.document.head.append(script);
    }

    postMessage(data) {
      this.loaded.then(() => setTimeout(() => this.inner.onmessage({ data })));
    }

    terminate() {
      this.inner.frameElement.remove();
    }
  };
}
