import java.nio.file.Files;
import java.nio.file.Path;
import java.security.SecureRandom;
import java.util.Arrays;
import org.bouncycastle.pqc.crypto.lms.*;
import org.bouncycastle.pqc.crypto.util.PrivateKeyInfoFactory;

/** `make` writes Bouncy Castle's keys and signatures. `verify NAME...` checks `NAME.new` over "new". */
public class OldSigner {
    public static void main(String[] words) throws Exception {
        if (words[0].equals("make")) {
            make("one", 1, 3);
            make("two", 2, 33);
            write("shard.prv", make("shard", 1, 1).extractKeyShard(4).getEncoded());
        }
        for (String name : Arrays.copyOfRange(words, 1, words.length)) {
            var verifier = new HSSSigner();
            verifier.init(false, HSSPublicKeyParameters.getInstance(Files.readAllBytes(Path.of(name + ".pub"))));
            System.out.println(verifier.verifySignature("new".getBytes(), Files.readAllBytes(Path.of(name + ".new"))));
        }
    }

    static HSSPrivateKeyParameters make(String name, int depth, int signatures) throws Exception {
        var levels = new LMSParameters[depth];
        Arrays.fill(levels, new LMSParameters(LMSigParameters.lms_sha256_n32_h5, LMOtsParameters.sha256_n32_w2));
        var generator = new HSSKeyPairGenerator();
        generator.init(new HSSKeyGenerationParameters(levels, new SecureRandom()));
        var pair = generator.generateKeyPair();
        var key = (HSSPrivateKeyParameters) pair.getPrivate();
        var signer = new HSSSigner();
        signer.init(true, key);
        for (int number = 0; number < signatures; number++) {
            write(name + number + ".sig", signer.generateSignature("old".getBytes()));
        }
        write(name + ".prv", key.getEncoded());
        write(name + ".p8", PrivateKeyInfoFactory.createPrivateKeyInfo(key).getEncoded());
        write(name + ".pub", ((HSSPublicKeyParameters) pair.getPublic()).getEncoded());
        return key;
    }

    static void write(String name, byte[] data) throws Exception {
        Files.write(Path.of(name), data);
    }
}
