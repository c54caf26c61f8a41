package config

import (
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

func TestMoments(t *testing.T) {
	now := time.Date(2026, 12, 21, 15, 0, 0, 0, time.FixedZone("", 3600))
	for text, want := range map[string]string{
		"2026-12-21T14:05:00Z": "12-21 14:05:00", "2026-12-21t14:05:07.5+02:00": "12-21 12:05:07.5", "2026-12-21 14:05Z": "12-21 14:05:00",
		"2026-12-21 14:05": "12-21 13:05:00", " 2026-12-21 14:05:09 ": "12-21 13:05:09", "10m ago": "12-21 13:50:00", "1d 2h Ago": "12-20 12:00:00",
		"": "", "ago": "", "-5m ago": "", "2026-12-21": "", "14:05": "", "0001-01-01T00:00:00Z": "", "999999999d ago": "",
	} {
		if got, err := ParseMoment(text, now); (err == nil) != (want != "") || err == nil && got.UTC().Format("01-02 15:04:05.9") != want {
			t.Errorf("%q gave %v and %v", text, got, err)
		}
	}
}

func TestS3KeysComeFromOnePlace(t *testing.T) {
	for _, name := range []string{"ENDPOINT_URL_S3", "REGION", "ACCESS_KEY_ID", "SHARED_CREDENTIALS_FILE", "PROFILE"} {
		t.Setenv("AWS_"+name, "")
	}
	t.Setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
	t.Setenv("AWS_DEFAULT_REGION", "r")
	expect := func(a Archive, id, secret, token string) {
		t.Helper()
		got, err := a.At("s3://backups/a")
		if want := (store.S3Options{Endpoint: "http://127.0.0.1:1", Region: "r", AccessKey: id, SecretKey: secret, SessionToken: token}); got.S3 != want || err != nil {
			t.Errorf("got %#v and %v", got.S3, err)
		}
	}
	for _, a := range []Archive{{}, {credentials: file(t, "bad", "hunter2\n")}, {credentials: file(t, "other", "[other]\naws_secret_access_key = hunter2\n")}} {
		if _, err := a.At("s3://backups/a"); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gave %v", a.credentials, err)
		}
	}
	keys := file(t, "keys", "\ufeff# caf\xe9\r\n[Default]\r\nAWS_ACCESS_KEY_ID = file\r\naws_secret_access_key=a/b+c#d=\r\n[b]\r\naws_access_key_id=b\r\naws_secret_access_key=c\r\n")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", keys)
	expect(Archive{}, "file", "a/b+c#d=", "")
	t.Setenv("AWS_ACCESS_KEY_ID", "variable")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	t.Setenv("AWS_SESSION_TOKEN", "token")
	expect(Archive{}, "variable", "secret", "token")
	t.Setenv("AWS_PROFILE", "b")
	expect(Archive{credentials: keys}, "b", "c", "")
	expect(Archive{credentials: keys, s3: store.S3Options{AccessKey: "flag", SecretKey: "s"}}, "flag", "s", "")
}
