#pragma once

// A child of the addon starts with no input, in a session of its own, and with SIGTERM blocked, so that it
// can get ready first. This descriptor is a socket on which nothing is sent: each side reads its end when
// the other has gone, however that came about. To end a child, the addon shuts it and sends SIGTERM.

enum { kLifeline = 4 };  // NOLINT(performance-enum-size): C17 cannot give it a type
