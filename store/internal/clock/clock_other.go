//go:build !(linux && amd64)

package clock

import "time"

// Now returns Unix milliseconds.
func Now() int64 { return time.Now().UnixMilli() }
