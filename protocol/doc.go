// Package protocol serves the memcache protocol from a [store.Engine].
//
// A [Server] takes any number of listeners: TCP and Unix sockets through
// [Server.Serve], UDP through [Server.ServePacket]. All of them feed the same
// dialects, and reach storage only through the engine, so a program can embed
// the server with an engine of its own.
//
// Each connection has one goroutine, which runs every request that has
// arrived, waits once for the newest commit that the replies rest on, and
// writes them together. It waits and writes sooner if its buffer fills, or for a
// large value. If a commit fails, the replies that rest on it are never sent and
// the connection is closed.
//
// docs/protocol.md specifies what goes over the wire.
package protocol
