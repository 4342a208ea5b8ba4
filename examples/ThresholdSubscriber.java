// Follows the thresholds topic, in plain JSON, and applies every rule of rcps-ops.
// It needs Java 17, kafka-clients and jackson-databind. To try it:
//
//   java -cp "$JARS" ThresholdSubscriber.java localhost:9092 rcps.thresholds
//
// Type an event a line, such as {"model": "toxicity", "score": 0.7}, and it prints the decision.
// An event may also have a "model_version", a "segment", and the "name" of a named threshold.

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.time.Instant;
import java.time.OffsetDateTime;
import java.time.format.DateTimeParseException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Comparator;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Properties;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.KafkaException;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.WakeupException;
import org.apache.kafka.common.serialization.StringDeserializer;

public final class ThresholdSubscriber implements AutoCloseable {
  private static final ObjectMapper JSON = new ObjectMapper();
  private static final System.Logger LOG = System.getLogger("ThresholdSubscriber");
  private static final Duration POLL_INTERVAL = Duration.ofSeconds(1);
  private static final Duration METADATA_TIMEOUT = Duration.ofSeconds(10);

  private final String topic;
  private final KafkaConsumer<String, String> consumer;
  private final Map<String, Update> served = new ConcurrentHashMap<>();
  private final Map<String, History> histories = new HashMap<>();
  private final Set<String> touched = new HashSet<>();
  private final CountDownLatch ready = new CountDownLatch(1);
  private final Thread thread = new Thread(this::follow, "thresholds");
  private volatile boolean closed;

  public ThresholdSubscriber(Properties kafka, String topic) {
    Properties settings = new Properties();
    settings.put("metadata.max.age.ms", "5000"); // how soon added partitions are noticed
    settings.put("isolation.level", "read_committed");
    settings.putAll(kafka);
    settings.remove("group.id"); // every process reads everything
    settings.put("auto.offset.reset", "earliest");
    settings.put("allow.auto.create.topics", "false");
    this.topic = topic;
    consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer());
    thread.setDaemon(true);
    thread.start();
  }

  /** Whether the topic has been read to its end once. */
  public boolean awaitReady(Duration timeout) throws InterruptedException {
    return ready.await(timeout.toMillis(), TimeUnit.MILLISECONDS);
  }

  /** The latest update, from memory and from any thread. The version may be null. */
  public Optional<Update> get(String model, String version) {
    return get(model, version, null, null);
  }

  /**
   * The same for one of the model's named thresholds, for one segment, or both. Null leaves
   * either out. A segment that has no threshold gives nothing, never the overall threshold,
   * whose guarantee does not hold for that segment.
   */
  public Optional<Update> get(String model, String version, String name, String segment) {
    String key = model;
    if (name != null || segment != null) {
      String escaped = segment == null ? "" : segment.replace("%", "%25").replace("@", "%40");
      key += "@@" + (name == null ? "" : name) + "/" + escaped;
    }
    return Optional.ofNullable(served.get(version == null ? key : key + "@" + version));
  }

  @Override
  public void close() throws InterruptedException {
    closed = true;
    consumer.wakeup();
    thread.join();
  }

  private void follow() {
    try (consumer) {
      while (!closed) {
        try {
          assignAndRead();
        } catch (WakeupException stop) {
          return;
        } catch (KafkaException error) {
          LOG.log(System.Logger.Level.WARNING, "Keeping the last thresholds: " + error);
          Thread.sleep(POLL_INTERVAL.toMillis());
        }
      }
    } catch (InterruptedException stop) {
      Thread.currentThread().interrupt();
    }
  }

  private void assignAndRead() throws InterruptedException {
    List<TopicPartition> partitions =
        consumer.partitionsFor(topic, METADATA_TIMEOUT).stream()
            .map(found -> new TopicPartition(topic, found.partition()))
            .toList();
    consumer.assign(partitions);
    if (partitions.isEmpty()) {
      ready.countDown();
      Thread.sleep(POLL_INTERVAL.toMillis());
      return;
    }
    // On the way to the end lie thresholds that have since been withdrawn: serve none of them.
    Map<TopicPartition, Long> ends = consumer.endOffsets(partitions, METADATA_TIMEOUT);
    while (partitions.stream().anyMatch(each -> consumer.position(each) < ends.get(each))) {
      consumer.poll(Duration.ofMillis(100)).forEach(this::take);
    }
    serve();
    ready.countDown();
    consumer.poll(POLL_INTERVAL).forEach(this::take);
    serve();
  }

  private void take(ConsumerRecord<String, String> record) {
    try {
      Update update = record.value() == null ? null : Update.parse(record.value());
      String key = String.valueOf(record.key());
      histories.computeIfAbsent(key, unused -> new History()).add(record, update);
      touched.add(key);
    } catch (IOException | DateTimeParseException error) {
      LOG.log(System.Logger.Level.WARNING, "Ignoring offset " + record.offset() + ": " + error);
    }
  }

  private void serve() {
    touched.forEach(key -> served.compute(key, (same, old) -> histories.get(key).latest()));
    touched.clear();
  }

  /** Adding partitions moves a key, so the order of reading is not that of writing. */
  private static final class History {
    private record Entry(Update update, int partition, long written) {}

    // The threshold's value plays no part, because a tracking threshold moves both ways.
    private static final Comparator<Entry> RECENCY =
        Comparator.<Entry>comparingLong(entry -> entry.update.generation)
            .thenComparing(entry -> entry.update.emittedAt)
            .thenComparingLong(Entry::written);

    private final Map<Integer, Entry> updates = new HashMap<>();
    private final Map<Integer, Long> removals = new HashMap<>();

    void add(ConsumerRecord<?, ?> record, Update update) {
      if (update == null) {
        updates.remove(record.partition());
        removals.put(record.partition(), record.timestamp());
      } else {
        updates.merge(
            record.partition(),
            new Entry(update, record.partition(), record.timestamp()),
            (held, next) -> next.update.generation >= held.update.generation ? next : held);
      }
    }

    Update latest() {
      return updates.values().stream().filter(this::stands).max(RECENCY).map(Entry::update)
          .orElse(null);
    }

    private boolean stands(Entry entry) {
      return removals.entrySet().stream()
          .allMatch(gone -> gone.getKey() == entry.partition || gone.getValue() < entry.written);
    }
  }

  /** Positions in the scores. With `everything`, classes that were not listed are in it too. */
  public record PredictionSet(List<Integer> positions, boolean everything) {}

  public record Interval(double lower, double upper) {}

  /** Each decision throws IllegalArgumentException for scores that calibration would refuse. */
  public record Update(
      long generation, String status, double threshold, String rule, Double beta, String risk,
      boolean logits, Instant emittedAt, boolean fallback, String heldBy) {
    private static final double LARGEST = 1e90;
    private static final double ENDLESS = 1e200;
    private static final double ROUNDING_TOLERANCE = 1.1e-4;
    private static final Pattern RAPS =
        Pattern.compile(
            "mass_above\\((scores|softmax\\(scores\\))\\) \\+ ([0-9.e-]+)"
                + " \\* max\\(0, rank\\(\\1\\) - ([0-9]{1,9})\\) < threshold");
    private static final String INTERVAL =
        "prediction - threshold * scale <= y <= prediction + threshold * scale";
    private static final Set<String> ON_PROBABILITIES =
        Set.of("false_positive", "false_negative", "false_positive_rate", "false_negative_rate",
            "false_discovery_rate", "miscoverage", "missed_labels", "selective_error");

    static Update parse(String text) throws IOException {
      JsonNode message = JSON.readTree(text);
      JsonNode threshold = message.path("threshold");
      if (!threshold.isNumber() || !Double.isFinite(threshold.asDouble())
          || !message.path("rule").isTextual() || !message.path("generation").isNumber()) {
        throw new IOException("it lacks a threshold, a rule or a generation");
      }
      return new Update(
          message.get("generation").asLong(),
          message.path("status").asText(),
          threshold.asDouble(),
          message.get("rule").asText(),
          message.path("beta").isNumber() ? message.get("beta").asDouble() : null,
          message.path("risk").asText(),
          message.path("logits").asBoolean(),
          OffsetDateTime.parse(message.path("emitted_at").asText()).toInstant(),
          message.path("fallback").asBoolean(),
          message.path("held_by").asText(null));
    }

    /** False for an initial threshold, a fallback, a pin or a limit, whatever the status. */
    public boolean isGuaranteed() {
      return !fallback && heldBy == null;
    }

    public boolean flag(double score) {
      return switch (rule) {
        case "score > threshold" -> checked(score) > threshold;
        case "score >= threshold" -> checked(score) >= threshold;
        case "score < threshold" -> checked(score) < threshold;
        case "score <= threshold" -> checked(score) <= threshold;
        default -> throw cannotGive("flag");
      };
    }

    public PredictionSet set(double[] scores) {
      double[] values = probabilities(scores);
      switch (rule) {
        case "scores >= threshold", "softmax(scores) >= threshold" -> {
          List<Integer> positions = new ArrayList<>();
          for (int at = 0; at < values.length; at++) {
            if (values[at] >= threshold) positions.add(at);
          }
          double lowest = isBounded() || rule.contains("softmax") ? 0 : -LARGEST;
          return new PredictionSet(positions, threshold <= lowest || (beta != null && beta == 1));
        }
        case "mass_above(scores) < threshold or threshold == 1",
            "mass_above(softmax(scores)) < threshold or threshold == 1" -> {
          return cumulativeSet(values, 0, 0, threshold == 1);
        }
        default -> {
          Matcher raps = RAPS.matcher(rule);
          if (!raps.matches()) throw cannotGive("set");
          double penalty = Double.parseDouble(raps.group(2));
          int freeClasses = Integer.parseInt(raps.group(3));
          return cumulativeSet(values, penalty, freeClasses, threshold == ENDLESS);
        }
      }
    }

    private PredictionSet cumulativeSet(
        double[] values, double penalty, int freeClasses, boolean everything) {
      // Add from the highest score down, since the order decides the last bit.
      double[] rising = Arrays.stream(values).sorted().toArray();
      double mass = 0;
      double lowestKept = Double.POSITIVE_INFINITY;
      for (int rank = 1; rank <= rising.length; rank++) {
        if (mass + penalty * Math.max(0, rank - freeClasses) >= threshold) break;
        lowestKept = rising[rising.length - rank];
        mass += Math.max(lowestKept, 0);
      }
      List<Integer> positions = new ArrayList<>();
      for (int at = 0; at < values.length; at++) {
        if (values[at] >= lowestKept || everything) positions.add(at);
      }
      return new PredictionSet(positions, everything);
    }

    /** The position of the top class, or nothing to abstain. */
    public Optional<Integer> answer(double[] scores) {
      if (!rule.equals("max(scores) > threshold")
          && !rule.equals("max(softmax(scores)) > threshold")) {
        throw cannotGive("answer");
      }
      double[] values = probabilities(scores);
      int top = 0;
      for (int at = 1; at < scores.length; at++) {
        if (checked(scores[at]) > checked(scores[top])) top = at;
      }
      return values[top] > threshold ? Optional.of(top) : Optional.empty();
    }

    /** The same for a binary model's one score. */
    public Optional<Integer> answer(double score) {
      return answer(new double[] {rule.contains("softmax") ? 0 : 1 - score, score});
    }

    /** A model with no scale of its own has the scale 1. */
    public Interval interval(double prediction, double scale) {
      if (!rule.equals(INTERVAL)) throw cannotGive("interval");
      checked(prediction);
      checked(scale);
      if (scale < 1 / LARGEST) throw new IllegalArgumentException("the scale must be positive");
      return new Interval(prediction - threshold * scale, prediction + threshold * scale);
    }

    public Interval intervalFromQuantiles(double lower, double upper) {
      return interval((lower + upper) / 2, (upper - lower) / 2);
    }

    private double[] probabilities(double[] scores) {
      if (scores.length == 0) throw new IllegalArgumentException("there are no scores");
      double[] values = Arrays.stream(scores).map(this::checked).toArray();
      if (!rule.contains("softmax")) return values;
      double highest = Arrays.stream(values).max().getAsDouble();
      double[] weights = Arrays.stream(values).map(score -> Math.exp(score - highest)).toArray();
      double total = Arrays.stream(weights).reduce(0, Double::sum); // sum() would compensate
      return Arrays.stream(weights).map(weight -> weight / total).toArray();
    }

    private boolean isBounded() {
      return ON_PROBABILITIES.contains(risk) && !logits;
    }

    /** The score, clipped to [0, 1] if it is a probability that rounding took just outside. */
    private double checked(double score) {
      double low = isBounded() ? 0 : -LARGEST;
      double high = isBounded() ? 1 : LARGEST;
      if (!(score >= low - ROUNDING_TOLERANCE && score <= high + ROUNDING_TOLERANCE)) {
        throw new IllegalArgumentException("the score " + score + " is out of range");
      }
      return Math.min(Math.max(score, low), high);
    }

    private IllegalStateException cannotGive(String decision) {
      return new IllegalStateException("no " + decision + " is known for the rule " + rule);
    }
  }

  public static void main(String[] arguments) throws Exception {
    if (arguments.length != 2) {
      System.err.println("usage: ThresholdSubscriber BOOTSTRAP_SERVERS TOPIC");
      System.exit(2);
    }
    Properties kafka = new Properties();
    kafka.put("bootstrap.servers", arguments[0]);
    var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    var output = new PrintStream(System.out, true, StandardCharsets.UTF_8);
    try (var thresholds = new ThresholdSubscriber(kafka, arguments[1])) {
      if (!thresholds.awaitReady(Duration.ofSeconds(90))) {
        throw new IOException("could not read " + arguments[1] + " from " + arguments[0]);
      }
      for (String line; (line = input.readLine()) != null; ) {
        JsonNode event = JSON.readTree(line);
        Optional<Update> found =
            thresholds.get(
                event.path("model").asText(),
                event.path("model_version").asText(null),
                event.path("name").asText(null),
                event.path("segment").asText(null));
        output.println(found.map(update -> decide(update, event).toString()).orElse("null"));
      }
    }
  }

  /** The decision in the form of `expected` in schemas/decision-vectors.json. */
  private static ObjectNode decide(Update update, JsonNode event) {
    ObjectNode decision = JSON.createObjectNode();
    JsonNode listed = event.path("scores");
    List<String> names = new ArrayList<>();
    listed.fieldNames().forEachRemaining(names::add);
    List<Double> values = new ArrayList<>();
    listed.forEach(score -> values.add(score.asDouble(Double.NaN)));
    double[] scores = values.stream().mapToDouble(Double::doubleValue).toArray();
    double score = number(event, "score");
    try {
      if (update.rule().startsWith("prediction")) {
        Interval interval =
            event.has("lower")
                ? update.intervalFromQuantiles(number(event, "lower"), number(event, "upper"))
                : update.interval(number(event, "prediction"), event.path("scale").asDouble(1));
        return decision.put("lower", interval.lower()).put("upper", interval.upper());
      }
      if (update.rule().startsWith("score ")) return decision.put("flag", update.flag(score));
      if (update.rule().startsWith("max")) {
        if (listed.isArray() && scores.length == 1) score = scores[0]; // a binary model's score
        boolean isBinary = !event.has("scores") || (listed.isArray() && scores.length == 1);
        Optional<Integer> top = isBinary ? update.answer(score) : update.answer(scores);
        return decision.putPOJO("answer", top.map(at -> name(names, at)).orElse(null));
      }
      PredictionSet set = update.set(scores);
      ArrayNode members = decision.putArray("set");
      set.positions().forEach(at -> members.addPOJO(name(names, at)));
      return decision.put("everything", set.everything());
    } catch (IllegalArgumentException refusal) {
      return decision.put("refused", true);
    }
  }

  private static double number(JsonNode event, String field) {
    return event.path(field).asDouble(Double.NaN);
  }

  private static Object name(List<String> names, int position) {
    return names.isEmpty() ? position : names.get(position);
  }
}
