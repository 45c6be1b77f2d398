// A WebSocket that reconnects, notices silence, and knows how long each message was under way.

const SILENCE_MS = 4000;
const RETRY_MS = 1000;
const CLOCK_DRIFT = 1e-3;

export function follow(path, onMessage, onLost) {
  const socket = new WebSocket(`ws://${location.host}${path}`);
  let watchdog = setTimeout(lose, SILENCE_MS);
  let offset = Infinity;
  let heardAt = 0;

  function lose() {
    clearTimeout(watchdog);
    socket.onclose = socket.onmessage = null;
    socket.close();
    onLost();
    setTimeout(() => follow(path, onMessage, onLost), RETRY_MS);
  }

  socket.onclose = lose;
  socket.onmessage = (event) => {
    const message = JSON.parse(event.data);
    const now = performance.now() / 1000;
    // The quickest delivery so far gives the offset between the two clocks.
    offset = Math.min(offset + CLOCK_DRIFT * (now - heardAt), now - message.sent_s);
    heardAt = now;
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
    onMessage(message, now - message.sent_s - offset);
  };
}

// The token is in a cookie by now, and should not stay on a screen that others see.
const address = new URL(location);
if (address.searchParams.has("token")) {
  address.searchParams.delete("token");
  history.replaceState(null, "", address);
}
