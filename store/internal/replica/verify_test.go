package replica

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

func TestCompareNamesTheMinority(t *testing.T) {
	// Each letter is a site's hash, and the second site leads. A dash has hashed at another index.
	for hashes, want := range map[string]string{
		"aaa": "", "baa": "0", "aba": "1", "ab": "0", "abc": "0 2", "a-b": "2", "bab-a": "0 2", "-a-": "",
	} {
		s := consensus.Status{Leader: "1"}
		for i, hash := range hashes {
			digest := consensus.Digest{Index: 7, Sum: string(hash)}
			if hash == '-' {
				digest.Index = 3
			}
			s.Sites = append(s.Sites, consensus.Site{Address: fmt.Sprint(i), Connected: true, Condition: consensus.Condition{Digest: digest}})
		}
		v := compare(s, 7)
		if got := strings.Join(v.Differing(), " "); got != want || v.Compared() == (hashes == "-a-") {
			t.Errorf("of %s, %q differ, want %q; compared is %v", hashes, got, want, v.Compared())
		}
		for i, site := range v.Sites {
			if (site.Skipped != "") != (hashes[i] == '-') {
				t.Errorf("of %s, site %d is %+v", hashes, i, site)
			}
		}
	}
}
