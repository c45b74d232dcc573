package opa

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
	opacache "github.com/open-policy-agent/opa/v1/topdown/cache"

	"github.com/keyway/keyway/internal/base/cache"
)

const (
	// maxResponseBytes bounds the responses that http.send keeps, with their requests.
	maxResponseBytes = 32 << 20
	// maxTokenBytes bounds the JWTs whose verification is remembered.
	maxTokenBytes = 8 << 20
	// maxCompiledValues bounds the regular expressions, globs and schemas that are kept compiled.
	maxCompiledValues = 1000
	// entryOverhead is about what a cache spends on an entry.
	entryOverhead = 256
	// tokenBucket is OPA's name for its cache of verified JWTs.
	tokenBucket = "io_jwt"
)

// caches is what built-in functions remember from one evaluation to the next.
type caches struct {
	responses responseCache
	values    *valueCache
}

func newCaches() *caches {
	limits := &opacache.Config{
		InterQueryBuiltinCache: opacache.InterQueryBuiltinCacheConfig{
			MaxSizeBytes: new(int64(maxResponseBytes)), ForcedEvictionThresholdPercentage: new(int64(100)),
		},
		InterQueryBuiltinValueCache: opacache.InterQueryBuiltinValueCacheConfig{MaxNumEntries: new(maxCompiledValues)},
	}
	return &caches{
		responses: responseCache{opacache.NewInterQueryCache(limits)},
		values: &valueCache{
			InterQueryValueCache: opacache.NewInterQueryValueCache(context.Background(), limits),
			tokens:               sync.OnceValue(func() *tokens { return cache.New[[sha256.Size]byte, any](maxTokenBytes) }),
		},
	}
}

// Succeed takes over the caches of the Program that p replaces. Call it before
// p is first asked, and only if both may reach the same hosts.
func (p *Program) Succeed(previous *Program) { p.caches = previous.caches }

// responseCache is OPA's cache for http.send with every entry weighed. OPA counts neither
// the request, which may hold a caller's token, nor a response in "deserialized" mode.
type responseCache struct{ opacache.InterQueryCache }

type weighedResponse struct {
	opacache.InterQueryCacheValue
	size int64
}

func (w weighedResponse) SizeInBytes() int64 { return w.size }

func (c responseCache) Get(request ast.Value) (opacache.InterQueryCacheValue, bool) {
	held, _ := c.InterQueryCache.Get(request)
	weighed, found := held.(weighedResponse)
	return weighed.InterQueryCacheValue, found
}

func (c responseCache) Insert(request ast.Value, response opacache.InterQueryCacheValue) int {
	return c.InsertWithExpiry(request, response, time.Time{})
}

func (c responseCache) InsertWithExpiry(request ast.Value, response opacache.InterQueryCacheValue, expiry time.Time) int {
	size := response.SizeInBytes()
	if size == 0 {
		encoded, _ := json.Marshal(response) // It is how OPA stores the other mode.
		size = int64(len(encoded))
	}
	// OPA holds the request twice: as a value and as text.
	size += int64(entryOverhead + 2*len(request.String()))
	return c.InterQueryCache.InsertWithExpiry(request, weighedResponse{response, size}, expiry)
}

type tokens = cache.Cache[[sha256.Size]byte, any]

// valueCache is OPA's cache of values, with a bucket of its own for JWTs. OPA keys that
// by token and key alone, so the verdict of io.jwt.verify_rs256 would answer for
// verify_es256 too, and a hit would skip the "alg" that decode_verify demands.
type valueCache struct {
	opacache.InterQueryValueCache
	tokens func() *tokens
	// verifier is the function that asks, with the algorithm that it demands.
	verifier string
}

func init() {
	for name := range ast.BuiltinMap {
		if !strings.HasPrefix(name, "io.jwt.verify_") && name != ast.JWTDecodeVerify.Name {
			continue
		}
		verify := topdown.GetBuiltin(name)
		topdown.RegisterBuiltinFunc(name, func(call topdown.BuiltinContext, operands []*ast.Term, yield func(*ast.Term) error) error {
			if values, isOurs := call.InterQueryBuiltinValueCache.(*valueCache); isOurs {
				asked := *values
				asked.verifier = verifierOf(name, operands[1])
				call.InterQueryBuiltinValueCache = &asked
			}
			return verify(call, operands, yield)
		})
	}
}

func verifierOf(function string, constraints *ast.Term) string {
	if algorithm := constraints.Get(ast.InternedTerm("alg")); algorithm != nil {
		return function + algorithm.String()
	}
	return function
}

func (c *valueCache) GetCache(name string) opacache.InterQueryValueCacheBucket {
	if name == tokenBucket && c.verifier != "" {
		return tokenCache{c.tokens(), c.verifier}
	}
	return c.InterQueryValueCache.GetCache(name)
}

// tokenCache holds whether a signature is good. OPA checks a token's times and audience on every use.
type tokenCache struct {
	tokens   *tokens
	verifier string
}

// key takes OPA's pair of token and key, and also returns the token's size.
func (c tokenCache) key(pair ast.Value) (key [sha256.Size]byte, size int) {
	digest := sha256.New()
	fmt.Fprintln(digest, c.verifier)
	ast.WalkTerms(pair, func(term *ast.Term) bool {
		if text, isText := term.Value.(ast.String); isText {
			if size == 0 {
				size = len(text)
			}
			fmt.Fprintln(digest, len(text))
			_, _ = io.WriteString(digest, string(text)) // A hash does not fail.
		}
		return false
	})
	return [sha256.Size]byte(digest.Sum(nil)), size
}

func (c tokenCache) Get(pair ast.Value) (any, bool) {
	key, _ := c.key(pair)
	return c.tokens.Get(key)
}

func (c tokenCache) Insert(pair ast.Value, verdict any) int {
	key, size := c.key(pair)
	c.tokens.SetWeighted(key, verdict, entryOverhead+size)
	return 0
}

func (c tokenCache) Delete(pair ast.Value) {
	key, _ := c.key(pair)
	c.tokens.Delete(key)
}
