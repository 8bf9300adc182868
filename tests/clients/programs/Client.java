// Drives the server at HOST PORT with spymemcached, in each protocol.
import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.Future;
import net.spy.memcached.CASResponse;
import net.spy.memcached.CASValue;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.ConnectionFactoryBuilder.Protocol;
import net.spy.memcached.MemcachedClient;

class Client {
  public static void main(String[] arguments) throws Exception {
    var address = new InetSocketAddress(arguments[0], Integer.parseInt(arguments[1]));
    for (Protocol protocol : List.of(Protocol.TEXT, Protocol.BINARY)) {
      // It optimizes by turning the commands that it has queued into quiet ones.
      var factory = new ConnectionFactoryBuilder().setProtocol(protocol).setOpTimeout(30_000)
          .setShouldOptimize(true).setDaemon(true).build();
      var cache = new MemcachedClient(factory, List.of(address));
      drive(cache, protocol);
      cache.shutdown();
      System.out.println(protocol == Protocol.TEXT ? "text passed" : "binary passed");
    }
  }

  static void check(Object expected, Object actual) {
    if (!Objects.equals(expected, actual)) {
      throw new AssertionError("expected " + expected + ", but got " + actual);
    }
  }

  static void drive(MemcachedClient cache, Protocol protocol) throws Exception {
    Map<String, Object> values = new HashMap<>();
    List<Future<Boolean>> sets = new ArrayList<>();
    for (int i = 0; i < 300; i++) {
      values.put("k" + i, i);
      sets.add(cache.set("k" + i, 0, i));
    }
    for (Future<Boolean> set : sets) check(true, set.get());
    check(values, cache.getBulk(values.keySet()));
    check(null, cache.get("absent"));

    check(true, cache.add("text", 0, "b").get());
    check(false, cache.add("text", 0, "x").get());
    check(true, cache.append("text", "c").get());
    check(true, cache.prepend("text", "a").get());
    CASValue<Object> item = cache.gets("text");
    check("abc", item.getValue());
    var swap = cache.asyncCAS("text", item.getCas(), "9");
    check(CASResponse.OK, swap.get());
    check(CASResponse.EXISTS, cache.cas("text", item.getCas(), "lost"));
    check(CASResponse.NOT_FOUND, cache.cas("absent", item.getCas(), "lost"));
    // Only a binary reply carries the new cas value.
    long newer = protocol == Protocol.BINARY ? swap.getCas() : cache.gets("text").getCas();
    check(CASResponse.OK, cache.cas("text", newer, "10"));

    check(15L, cache.incr("text", 5));
    check(12L, cache.decr("text", 3));
    check(-1L, cache.incr("absent", 1));
    check(7L, cache.incr("new", 1, 7));
    check(true, cache.touch("text", 100).get());
    if (protocol == Protocol.BINARY) check("12", cache.getAndTouch("text", 100).getValue());
    check(false, cache.replace("absent", 0, "z").get());
    check(true, cache.delete("text").get());
    check(false, cache.delete("text").get());
    check(true, cache.getVersions().values().iterator().next().startsWith("1.6."));
    check(true, cache.getStats().values().iterator().next().containsKey("get_hits"));

    check(true, cache.flush().get());
    check(Map.of(), cache.getBulk(values.keySet()));
  }
}
