//go:build !(linux && amd64)

package store

import "time"

func systemTime() Time { return TimeOf(time.Now()) }
