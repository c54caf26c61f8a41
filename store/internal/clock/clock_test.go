package clock

import (
	"testing"
	"time"
)

func TestNowIsUnixMilliseconds(t *testing.T) {
	if before, now, after := time.Now().UnixMilli(), Now(), time.Now().UnixMilli(); now < before || now > after {
		t.Errorf("%d is not between %d and %d", now, before, after)
	}
}
